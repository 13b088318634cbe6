"""The top of the admin's first page: one answer to "Is everything printing?", and counts.

Each count uses the same filter as the list that it links to, so the two always agree.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from django.http import HttpRequest
from django.template.defaultfilters import pluralize
from django.urls import reverse

from drivers.models import DriverVersion
from printers import status
from printers.agent.standing import PcStanding, with_standing
from printers.models import Computer, Job, Printer
from printers.status import State, States
from wprn_site.server.monitoring import Trouble


class Summary(NamedTuple):
    tone: str  # "good", "warning", "bad", or "neutral" for what is unknown.
    headline: str
    detail: str = ""


class Tile(NamedTuple):
    number: int
    label: str
    tone: str
    url: str


class Facts:
    """What both the overview and the "Needs attention" panel need. Each is read only once."""

    @cached_property
    def states(self) -> dict[int, States]:
        return status.states_of(Printer.objects.all())

    @cached_property
    def printers_by_state(self) -> dict[State, list[int]]:
        return status.by_state(self.states)

    @cached_property
    def undecided_jobs(self) -> int:
        return Job.objects.needing_decision().count()

    @cached_property
    def computers(self) -> Any:
        return with_standing(Computer.objects.only("name"))

    @cached_property
    def computers_by_standing(self) -> Counter[str]:
        return Counter(self.computers.order_by().values_list("standing", flat=True))

    @cached_property
    def waiting_packages(self) -> list[int]:
        waiting = DriverVersion.objects.waiting().order_by()
        return list(waiting.values_list("package", flat=True).distinct())


class Overview:
    """Counts what this user may view. What the user may not view stays None or empty."""

    def __init__(self, request: HttpRequest, facts: Facts) -> None:
        may = request.user.has_perm
        self._printers: Counter[State] | None = None
        self._unable_printers = 0
        self._stuck_printers = 0
        self._computers: Counter[str] = Counter()
        self._unfinished_jobs: int | None = None
        self._undecided_jobs = 0
        self._waiting_packages: int | None = None
        if may("printers.view_printer") or may("printers.view_job"):
            self._stuck_printers = len(facts.printers_by_state[State.STUCK])
        if may("printers.view_printer"):
            self._printers = Counter(each[0] for each in facts.states.values())
            faulty = (facts.printers_by_state[fault] for fault in status.FAULTS)
            self._unable_printers = len(set().union(*faulty))
        if may("printers.view_job"):
            self._unfinished_jobs = Job.objects.unfinished().count()
            self._undecided_jobs = facts.undecided_jobs
        if may("printers.view_computer"):
            self._computers = facts.computers_by_standing
        if may("drivers.view_driverpackage"):
            self._waiting_packages = len(facts.waiting_packages)

    @property
    def has_no_printers(self) -> bool:
        return self._printers is not None and not any(self._printers.values())

    def summary(self, troubles: Sequence[Trouble], notice_count: int) -> Summary:
        """Return the worst thing that is known. It is good only if nothing is wrong or unknown.

        `notice_count` is the number of items in the page's "Needs attention" panel.
        """
        if problems := [Summary("bad", each.title) for each in troubles] + list(self._problems()):
            worst, *others = problems
            return worst._replace(detail=" ".join(f"{each.headline}." for each in others))
        if notice_count:
            needs = pluralize(notice_count, "thing needs,things need")
            return Summary("warning", f"The printers are ready, but {notice_count} {needs} a look")
        return Summary("good", "Everything is printing", "Every printer is ready.")

    def _problems(self) -> Iterator[Summary]:
        """Yield what keeps the summary from being good, the worst first."""
        printers = self._printers or Counter()
        total = printers.total()

        def some(count: int) -> str:
            return f"{count:,} of {total:,} printer{pluralize(total)}"

        if (count := self._unable_printers) > self._stuck_printers:
            yield Summary("bad", f"{some(count)} cannot print")
        if count := self._stuck_printers:
            yield Summary("bad", f"Jobs are stuck on {count:,} printer{pluralize(count)}")
        if count := self._undecided_jobs:
            yield Summary("bad", f"{count:,} job{pluralize(count)} failed or may not have printed")
        if count := printers[State.PAUSED] + printers[State.HOLDING]:
            verb = pluralize(count, "is,are")
            yield Summary("warning", f"{some(count)} {verb} paused or holding jobs")
        if count := printers[State.UNKNOWN]:
            yield Summary("neutral", f"{some(count)} {pluralize(count, 'has,have')} no status")
        if self._printers is None:
            yield Summary(
                "neutral", "Your permissions do not show whether the printers are printing"
            )
        elif not total:
            yield Summary("neutral", "There are no printers yet")
        elif self._unfinished_jobs is None:
            yield Summary("neutral", "Your permissions do not show whether jobs have failed")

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
        for state in reversed(State):
            if self._printers and (count := self._printers[state]):
                yield Tile(count, state.label, state.tone, f"{url}?state={state}")

    def _job_tiles(self) -> Iterator[Tile]:
        if self._unfinished_jobs is None:
            return
        url = f"{reverse('admin:printers_job_changelist')}?progress="
        yield Tile(self._unfinished_jobs, "Waiting or printing", "neutral", f"{url}unfinished")
        tone = "bad" if self._undecided_jobs else "neutral"
        yield Tile(self._undecided_jobs, "To reprint or dismiss", tone, f"{url}undecided")

    def _computer_tiles(self) -> Iterator[Tile]:
        url = reverse("admin:printers_computer_changelist")
        for standing in reversed(PcStanding):
            if count := self._computers[standing]:
                yield Tile(count, standing.label, standing.tone, f"{url}?state={standing}")

    def _package_tiles(self) -> Iterator[Tile]:
        if self._waiting_packages is None:
            return
        url = f"{reverse('admin:drivers_driverpackage_changelist')}?publication=waiting"
        tone = "warning" if self._waiting_packages else "neutral"
        yield Tile(self._waiting_packages, "Waiting for approval", tone, url)
