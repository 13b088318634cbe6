"""The top of the admin's first page: one answer to "Is everything printing?", and counts.

Each count uses the same filter as the list that it links to, so the two always agree.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from django.db.models import Count
from django.http import HttpRequest
from django.template.defaultfilters import pluralize
from django.urls import reverse

from drivers.models import DriverVersion
from printers import readiness
from printers.agent.standing import Standing, with_standing
from printers.alerts import faults
from printers.devices.verdict import State, state_is
from printers.models import Computer, Job, Printer
from printers.models.printer_queryset import PrinterQuerySet
from wprn_site.server.troubles import Trouble


class Verdict(NamedTuple):
    tone: str  # "good", "warning", "bad", or "neutral" for what is unknown.
    headline: str
    detail: str = ""


class Tile(NamedTuple):
    number: int
    label: str
    tone: str
    url: str


class Overview:
    """Counts what this user may view. What the user may not view stays None or empty."""

    def __init__(self, request: HttpRequest) -> None:
        may = request.user.has_perm
        self._printers: Counter[State] | None = None
        self._not_set_up: Counter[State] = Counter()
        self._unready: Counter[State] = Counter()  # Not set up, or with stuck jobs.
        self._computers: Counter[str] = Counter()
        self._unfinished_jobs: int | None = None
        self._undecided_jobs = 0
        self._waiting_packages: int | None = None
        may_see_stuck = may("printers.view_printer") or may("printers.view_job")
        stuck = faults.stuck_printer_ids() if may_see_stuck else set()
        self._stuck_printers = len(stuck)
        if may("printers.view_printer"):
            not_set_up = readiness.not_set_up_ids()
            self._printers = _by_state(Printer.objects.all())
            self._not_set_up = _by_state(Printer.objects.filter(pk__in=not_set_up))
            self._unready = _by_state(Printer.objects.filter(pk__in=not_set_up | stuck))
        if may("printers.view_job"):
            self._unfinished_jobs = Job.objects.unfinished().count()
            self._undecided_jobs = Job.objects.needing_decision().count()
        if may("printers.view_computer"):
            computers = with_standing(Computer.objects.order_by())
            self._computers = Counter(computers.values_list("standing", flat=True))
        if may("drivers.view_driverpackage"):
            waiting = DriverVersion.objects.waiting().order_by()
            self._waiting_packages = waiting.values("package").distinct().count()

    @property
    def has_no_printers(self) -> bool:
        return self._printers is not None and not any(self._printers.values())

    def verdict(self, troubles: Sequence[Trouble], notice_count: int) -> Verdict:
        """Return the worst thing that is known. It is good only if nothing is wrong or unknown.

        `notice_count` is the number of items in the page's "Needs attention" panel.
        """
        if problems := [Verdict("bad", each.title) for each in troubles] + list(self._problems()):
            worst, *others = problems
            return worst._replace(detail=" ".join(f"{each.headline}." for each in others))
        if notice_count:
            needs = pluralize(notice_count, "thing needs,things need")
            return Verdict("warning", f"The printers are ready, but {notice_count} {needs} a look")
        return Verdict("good", "Everything is printing", "Every printer is ready.")

    def _problems(self) -> Iterator[Verdict]:
        """Yield what keeps the verdict from being good, the worst first."""
        printers = self._printers or Counter()
        total, not_set_up = printers.total(), self._not_set_up

        def some(count: int) -> str:
            return f"{count:,} of {total:,} printer{pluralize(total)}"

        def count_in(*states: State) -> int:
            return sum(printers[state] - not_set_up[state] for state in states)

        if count := count_in(State.STOPPED, State.OFF) + not_set_up.total():
            yield Verdict("bad", f"{some(count)} cannot print")
        if count := self._stuck_printers:
            yield Verdict("bad", f"Jobs are stuck on {count:,} printer{pluralize(count)}")
        if count := self._undecided_jobs:
            yield Verdict("bad", f"{count:,} job{pluralize(count)} failed or may not have printed")
        if count := count_in(State.PAUSED, State.HOLDING):
            verb = pluralize(count, "is,are")
            yield Verdict("warning", f"{some(count)} {verb} paused or holding jobs")
        if count := count_in(State.UNKNOWN):
            yield Verdict("neutral", f"{some(count)} {pluralize(count, 'has,have')} no status")
        if self._printers is None:
            yield Verdict(
                "neutral", "Your permissions do not show whether the printers are printing"
            )
        elif not total:
            yield Verdict("neutral", "There are no printers yet")
        elif self._unfinished_jobs is None:
            yield Verdict("neutral", "Your permissions do not show whether jobs have failed")

    def groups(self) -> list[tuple[str, list[Tile]]]:
        """Return each heading with its counts. Headings without a count are left out."""
        groups = {
            "Printers": list(self._printer_tiles()),
            "Jobs": list(self._job_tiles()),
            "PCs": list(self._computer_tiles()),
            "Driver packages": list(self._package_tiles()),
        }
        return [(heading, tiles) for heading, tiles in groups.items() if tiles]

    def _printer_tiles(self) -> Iterator[Tile]:
        url = reverse("admin:printers_printer_changelist")
        for state, count in (self._printers or {}).items():
            left_out = self._unready[state] if state.tone == "good" else 0
            if count > left_out:
                yield Tile(count - left_out, state.label, state.tone, f"{url}?state={state}")
        if count := self._not_set_up.total():
            yield Tile(count, "Not set up for printing", "bad", f"{url}?state=not_set_up")
        if self._printers is not None and self._stuck_printers:
            yield Tile(self._stuck_printers, "Jobs are stuck", "bad", f"{url}?state=stuck")

    def _job_tiles(self) -> Iterator[Tile]:
        if self._unfinished_jobs is None:
            return
        url = f"{reverse('admin:printers_job_changelist')}?progress="
        yield Tile(self._unfinished_jobs, "Waiting or printing", "neutral", f"{url}unfinished")
        tone = "bad" if self._undecided_jobs else "neutral"
        yield Tile(self._undecided_jobs, "To reprint or dismiss", tone, f"{url}undecided")

    def _computer_tiles(self) -> Iterator[Tile]:
        url = reverse("admin:printers_computer_changelist")
        for standing in reversed(Standing):
            if count := self._computers[standing]:
                yield Tile(count, standing.label, standing.tone, f"{url}?state={standing}")

    def _package_tiles(self) -> Iterator[Tile]:
        if self._waiting_packages is None:
            return
        url = f"{reverse('admin:drivers_driverpackage_changelist')}?publication=waiting"
        tone = "warning" if self._waiting_packages else "neutral"
        yield Tile(self._waiting_packages, "Waiting for approval", tone, url)


def _by_state(printers: PrinterQuerySet) -> Counter[State]:
    # The prefix keeps the count of "paused" apart from the field of that name.
    counts = {f"n_{state}": Count("pk", filter=state_is(state)) for state in State}
    found = printers.aggregate(**counts)
    return Counter({state: found[f"n_{state}"] for state in State})
