"""The "Needs attention" panel and the setup guide on the admin's first page."""

from collections.abc import Callable, Iterable, Iterator
from datetime import timedelta
from operator import attrgetter
from typing import Any, NamedTuple

from django.conf import settings
from django.db.models import QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils import timezone

from drivers.archives import programs
from drivers.models import DriverPackage
from printers import status
from printers.agent.standing import PcStanding, out_of_reach
from printers.driverless.setup import Setup
from printers.models import AlertRecipient, Assignment, DeviceStatus, Job, Printer, WebPnp
from printers.people import entra_graph, entra_syncing
from printers.protocol import names
from printers.protocol.errors import FormatError
from printers.serving.proxies import proxy_warning
from printers.status import State
from printers.webpnp import states, trials
from wprn_site.access import rechecking
from wprn_site.dashboard.overview import Facts
from wprn_site.demo import DRIVER_FOLDER
from wprn_site.server.checks import unreachable_base_urls
from wprn_site.server.monitoring import Trouble

_EXAMPLES = 3
_PRINTERS_TO_END_THE_GUIDE = 3
_MOST_KEYS_IN_A_LINK = 150  # More IDs would exceed the 2,000-character limit on a filter.
_LONG_WAIT = timedelta(minutes=10)
_PC_NOTICES = {
    PcStanding.LOCKED_OUT: (
        "PCs that are locked out",
        "Their agent key is revoked. Deploy a new agent installer to them.",
    ),
    PcStanding.FAILED: (
        "PCs that report errors",
        "The agent tries again every hour. A failed self-check stays until check.ps1 passes.",
    ),
    PcStanding.OLDER: (
        "PCs on another driver version",
        "A PC that is switched on installs the version in use within an hour.",
    ),
    PcStanding.SILENT: (
        "PCs that have not checked in for a week",
        "They may be off, or unable to reach this server. Delete those that no longer exist.",
    ),
}


class Item(NamedTuple):
    """One notice in the panel."""

    title: str
    advice: str
    url: str = ""
    examples: list[tuple[str, str, str]] = []  # name, URL, detail
    tone: str = "warning"  # "bad" if something does not print or install.


def items(request: HttpRequest, facts: Facts, troubles: Iterable[Trouble]) -> Iterator[Item]:
    """Yield the notices that this user may see."""
    for trouble in troubles:
        yield Item(trouble.title, trouble.detail, tone="bad")
    if warning := proxy_warning():
        yield Item("A proxy hides the addresses of PCs", warning)
    for url in unreachable_base_urls():
        yield Item(
            f"Other PCs cannot reach {url}",
            "PCs install and print by this server address. Set it (WPRN_BASE_URLS) to the "
            "server's name on your network, and start the server with --host 0.0.0.0.",
        )
    if request.user.has_perm("printers.view_job"):
        yield from _about_jobs(facts)
    if request.user.has_perm("printers.view_printer"):
        yield from _about_printers(facts)
    if request.user.has_perm("printers.view_alertrecipient"):
        yield from _found(
            "Alert recipients that cannot be reached",
            "Their alerts are kept, and sent again until they arrive.",
            AlertRecipient.objects.exclude(error=""),
            detail=attrgetter("error"),
        )
    if request.user.has_perm("printers.view_computer"):
        yield from _about_computers(facts)
    if request.user.has_perm("printers.view_assignment"):
        yield from _about_assignments()
    if request.user.has_perm("auth.view_user") and (
        holders := rechecking.unconfirmed_token_holders()
    ):
        yield Item(
            f"Users whose API tokens would keep working after they leave: {len(holders)}",
            "This server cannot check them with the sign-on provider. When one of them leaves, "
            "untick Active on their page. That revokes their tokens.",
            reverse("admin:api_tokens"),
            [
                (str(u), reverse("admin:auth_user_change", args=[u.pk]), why)
                for u, why in holders[:_EXAMPLES]
            ],
        )
    if request.user.has_perm("auth.view_user"):
        yield from _found(
            "Users who are suspended until they sign in again",
            "The sign-on provider no longer confirms them. If one has left, untick Active on their "
            "page. That revokes their tokens.",
            rechecking.suspended_users(),
        )
    if request.user.has_perm("drivers.view_driverpackage"):
        if missing := programs.missing():
            yield Item(
                "This server cannot open some kinds of driver package",
                f"For {', '.join(missing.values())}, run this on the server: "
                f"apt install {' '.join(missing)}",
            )
        packages = DriverPackage.objects.all()
        yield from _found(
            "Driver packages waiting for approval",
            "PCs keep getting the version in use until a driver publisher publishes these.",
            packages.filter(pk__in=facts.waiting_packages),
            "publication=waiting",
        )
        yield from _found(
            "Driver packages with warnings",
            "They may not install on every PC. Read the checks on each one's page, then mark it "
            "as reviewed.",
            packages.filter(warning_count__gt=0, reviewed=False),
            "reviewed__exact=0&warning_count__gt=0",
        )


def _about_computers(facts: Facts) -> Iterator[Item]:
    for standing, (title, advice) in _PC_NOTICES.items():
        if count := facts.computers_by_standing[standing]:
            found, query = facts.computers.filter(standing=standing), f"state={standing}"
            yield from _found(title, advice, found, query, tone=standing.tone, count=count)
    advice = "They are joined only to Entra ID. Assign their printers to an Entra group."
    if not entra_graph.is_set_up():
        advice += " First connect this server to Entra ID (the WPRN_ENTRA_ settings)."
    yield from _found(
        "PCs that group and OU assignments cannot reach",
        advice,
        out_of_reach(),
        "is_entra_only__exact=1",
    )


def _about_assignments() -> Iterator[Item]:
    url = f"{reverse('admin:printers_assignment_changelist')}?kind__exact=entra"
    if troubled := entra_syncing.troubled_groups():
        yield Item(
            f"Entra groups whose members may be out of date: {len(troubled)}",
            "The members that were last read still count, so no PC loses a printer.",
            url,
            [(name, url, trouble) for name, trouble in troubled[:_EXAMPLES]],
        )
    if flawed := Assignment.objects.flawed():
        yield Item(
            f"Assignments that can match no PC: {len(flawed)}",
            "Correct or delete them.",
            reverse("admin:printers_assignment_changelist"),
            [
                (str(each), reverse("admin:printers_assignment_change", args=[each.pk]), each.flaw)
                for each in flawed[:_EXAMPLES]
            ],
        )
    if shrunken := entra_syncing.shrunken_groups():
        yield Item(
            f"Entra groups that have lost most of their members: {len(shrunken)}",
            "The former members' PCs lose these groups' printers. If that is a mistake, restore "
            "the members in Entra ID. This notice shows for a week.",
            url,
            [(name, url, fall) for name, fall in shrunken[:_EXAMPLES]],
        )
    yield from _found(
        "Default printers that never apply",
        "An older assignment already sets the default printer for the same PCs. To make one of "
        "these the default instead, open it and save it.",
        Assignment.objects.shadowed().select_related("printer"),
        wider_query="is_default__exact=1",
    )


def _about_jobs(facts: Facts) -> Iterator[Item]:
    jobs = Job.objects.for_display()
    slow = jobs.unfinished().filter(
        queued_at__lt=timezone.now() - _LONG_WAIT, printer__holds_jobs=False
    )

    def detail(job: Job) -> str:
        return f"Sent to {job.printer}. {job.outcome}. {job.details}"

    yield from _found(
        "Jobs that failed or may not have printed",
        "Look at the printer, and then reprint or dismiss each job. If the document itself is at "
        "fault, tell its sender and dismiss the job. Documents are kept for a day.",
        jobs.needing_decision(),
        "progress=undecided",
        detail,
        tone="bad",
        count=facts.undecided_jobs,
    )
    yield from _found(
        "Printers whose jobs are stuck",
        status.explanation_of(State.STUCK),
        facts.printers_by_state[State.STUCK],
        tone="bad",
        wider_query="state=stuck",
    )
    yield from _found(
        "Jobs that have waited for over ten minutes",
        "Check the printer, or move the jobs to another one.",
        slow,
        detail=detail,
        wider_query="progress=unfinished",
    )


def _about_printers(facts: Facts) -> Iterator[Item]:
    printers = Printer.objects.with_device_status()
    by_state = facts.printers_by_state

    def of_device(printer: Printer) -> str:
        return status.status_from(printer, getattr(printer, "status", None)).detail

    for cause in status.CAUSES:
        if cause not in (State.NOT_SET_UP, State.STUCK):  # These two have notices of their own.
            advice, query = status.explanation_of(cause), f"state={cause}"
            yield from _found(cause.label, advice, by_state[cause], tone="bad", wider_query=query)
    yield from _found(
        "Printers that hold their jobs",
        f"Release the jobs to print them. A job fails after {settings.MAX_WAIT_HOURS} hours.",
        by_state[State.HOLDING],
        "holds_jobs__exact=1",
    )
    yield from _found(
        "Printers that are not set up for printing",
        "They have no driver that PCs can get, and no document would print on them without one.",
        by_state[State.NOT_SET_UP],
        tone="bad",
        detail=_why_not_driverless,
        wider_query="state=not_set_up",
    )
    with_both = Printer.objects.filter(driver__isnull=False).exclude(language="")
    yield from _found(
        "Printers on which driverless printing does not work",
        "They are set up for driverless printing, but no such document would print on them.",
        status.needing_a_driver(with_both),
        detail=_why_not_driverless,
    )
    # Whole printers would take longer to load than all the rest of this page.
    driven: Any = Printer.objects.order_by().values_list("pk", "driver_id", named=True)
    obstacles = trials.obstacles(driven)
    yield from _found(
        "Printers whose driver may not install on PCs",
        "The driver's page gives the cause and the next step.",
        list(obstacles),
        detail=lambda printer: obstacles[printer.pk].headline,
    )
    yield from _found(
        "Driver downloads that could not be prepared",
        "PCs still get the previous download, if there is one. This server keeps trying.",
        states.failed(),
        "build_state__exact=failed",
        attrgetter("build_error"),
        tone="bad",
    )
    yield from _found(
        "Driver downloads that have waited for minutes to be prepared",
        "Check that `wprn serve` is running, and not with --workers 0.",
        states.overdue(),
        wider_query="build_state__exact=queued",
    )
    yield from _found(
        "Devices that do not answer",
        "Their jobs wait on the server, and print when the device is back.",
        by_state[State.OFF],
        "device=off",
        of_device,
        tone="bad",
    )
    yield from _found(
        "Devices that need attention",
        "They may be jammed, or out of paper or toner.",
        by_state[State.STOPPED],
        "device=stopped",
        of_device,
        tone="bad",
    )
    yield from _found(
        "Devices with no status",
        "They do not report their state, so a fault would go unnoticed. Use Test connection on "
        "each printer's page.",
        printers.filter(status.device_is(State.UNKNOWN), status__isnull=False),
        detail=of_device,
        wider_query="device=unknown",
    )
    yield from _found(
        "Paused printers",
        "They refuse new jobs until you resume them.",
        by_state[State.PAUSED],
        "state=paused",
    )
    yield from _found(
        "Devices that are low on supplies",
        f"A supply is at {DeviceStatus.LOW_PERCENT}% or less, or the device reports it as low.",
        printers.filter(status__is_low=True),
        "status__is_low__exact=1",
        attrgetter("status.low_supplies"),
    )
    yield from _found(
        "Printers whose settings profile is for another driver",
        "The profile is not applied. Export the settings again with the printer's own driver.",
        printers.with_foreign_profile(),
        "settings=foreign",
    )


def _why_not_driverless(printer: Printer) -> str:
    try:
        return Setup.of(printer).verdict()[1].removeprefix("No. ")
    except FormatError:
        return "The device address is not valid."


def _found(
    title: str,
    advice: str,
    found: QuerySet[Any] | list[int],
    query: str = "",
    detail: Callable[[Any], str] = lambda row: "",
    *,
    tone: str = "warning",
    wider_query: str = "",
    count: int | None = None,
) -> Iterator[Item]:
    """Yield one notice about the rows found, if there are any, with a link to their list.

    `query` filters the list to exactly these rows. Without it, the link names the rows by their
    keys. If they are too many for that, it uses `wider_query`, which also shows other rows.

    `found` may be a list of printers' IDs. A caller that has counted the rows gives `count`.
    """
    if count is None:
        count = len(found) if isinstance(found, list) else found.count()
    if not count:
        return
    if isinstance(found, list):
        found = Printer.objects.with_device_status().filter(pk__in=found[:_MOST_KEYS_IN_A_LINK])
    if not query and count <= _MOST_KEYS_IN_A_LINK:
        query = f"id__in={','.join(map(str, found.values_list('pk', flat=True)))}"
    view = f"admin:{found.model._meta.label_lower.replace('.', '_')}"
    examples = [
        (str(row), reverse(f"{view}_change", args=[row.pk]), detail(row))
        for row in found[:_EXAMPLES]
    ]
    url = f"{reverse(f'{view}_changelist')}?{query or wider_query}"
    yield Item(f"{title}: {count}", advice, url, examples, tone)


def first_steps() -> dict[str, Any]:
    """Return which steps of the setup guide are done. What the demo added does not count."""
    own = Printer.objects.exclude(driver__versions__package__name=DRIVER_FOLDER.name)
    printer_count = own[:_PRINTERS_TO_END_THE_GUIDE].count()
    if printer_count == _PRINTERS_TO_END_THE_GUIDE:
        return {"shown": False}
    built = WebPnp.objects.offered().filter(printer__in=own).select_related("printer").last()
    return {
        "shown": True,
        "has_package": DriverPackage.objects.exclude(name=DRIVER_FOLDER.name).exists(),
        "has_printer": printer_count > 0,
        "printer": built.printer if built else None,
        "url": names.port_url(settings.BASE_URLS[0], built.printer_name) if built else "",
    }
