"""What the admin's first page says."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import timedelta
from operator import attrgetter
from typing import Any, NamedTuple

from django.conf import settings
from django.db.models import Q, QuerySet
from django.http import HttpRequest
from django.urls import reverse
from django.utils import timezone

from drivers.formats.archives import programs
from drivers.models import DriverPackage, DriverVersion
from printers import entra
from printers.building import states
from printers.deployment.standing import Standing, out_of_reach, with_standing
from printers.devices.state import State, device_is, state_is, state_of
from printers.driverless import Setup
from printers.models import AlertRecipient, Assignment, Computer, DeviceStatus, Job, Printer, WebPnp
from printers.protocol import names
from wprn_site import access
from wprn_site.checks import unreachable_base_urls
from wprn_site.demo import DRIVER_FOLDER
from wprn_site.troubles import troubles

_EXAMPLES = 3
_LONG_WAIT = timedelta(minutes=10)
_PC_ADVICE = {
    Standing.LOCKED_OUT: "Their key is revoked. Deploy the agent's new package to them.",
    Standing.FAILED: "The agent tries again every hour.",
    Standing.OLDER: "A PC that is on takes the present version within the hour.",
    Standing.SILENT: "They may be off, or unable to reach this server. Delete those that are gone.",
}


class Item(NamedTuple):
    title: str
    advice: str
    url: str = ""
    examples: list[tuple[str, str, str]] = []  # name, URL, detail


def items(request: HttpRequest) -> Iterator[Item]:
    for trouble in troubles():
        yield Item(*trouble)
    for url in unreachable_base_urls():
        yield Item(
            f"Other PCs cannot reach {url}",
            "This address is built into every package. Set WPRN_BASE_URLS to the server's name "
            "on your network, and start it with --host 0.0.0.0.",
        )
    if request.user.has_perm("printers.view_job"):
        yield from _about_jobs()
    if request.user.has_perm("printers.view_printer"):
        yield from _about_printers()
    if request.user.has_perm("printers.view_alertrecipient"):
        yield from _found(
            "Recipients that alerts do not reach",
            "Their alerts are kept, and sent again until they arrive.",
            AlertRecipient.objects.exclude(error=""),
            detail=attrgetter("error"),
        )
    if request.user.has_perm("printers.view_computer"):
        yield from _about_computers()
    if request.user.has_perm("printers.view_assignment"):
        yield from _about_assignments()
    if request.user.has_perm("auth.view_user") and (holders := access.unconfirmed_token_holders()):
        yield Item(
            f"Users whose API tokens would outlast their removal at the provider: {len(holders)}",
            "When one of them leaves, untick Active on their page. That revokes their tokens.",
            reverse("admin:api_tokens"),
            [
                (str(u), reverse("admin:auth_user_change", args=[u.pk]), why)
                for u, why in holders[:_EXAMPLES]
            ],
        )
    if request.user.has_perm("drivers.view_driverpackage"):
        if missing := programs.missing():
            yield Item(
                "Some vendors' downloads cannot be opened",
                f"For {', '.join(missing.values())}, run: apt install {' '.join(missing)}",
            )
        packages = DriverPackage.objects.all()
        yield from _found(
            "Driver versions that wait to be published",
            "All printers get the present version until a driver publisher publishes these.",
            packages.filter(pk__in=DriverVersion.objects.waiting().values("package")),
            "publication=waiting",
        )
        yield from _found(
            "Driver packages with findings",
            "They may not install on every PC. Read the findings, then mark them as reviewed.",
            packages.filter(warning_count__gt=0, reviewed=False),
            "reviewed__exact=0",
        )


def _about_computers() -> Iterator[Item]:
    computers = with_standing(Computer.objects.only("name"))
    for standing, title in (
        (Standing.LOCKED_OUT, "PCs that are locked out"),
        (Standing.FAILED, "PCs that report errors"),
        (Standing.OLDER, "PCs on another driver version"),
        (Standing.SILENT, "PCs not heard from for a week"),
    ):
        found = computers.filter(standing=standing)
        yield from _found(title, _PC_ADVICE[standing], found, f"state={standing}")
    yield from _found(
        "PCs that group and OU assignments cannot reach",
        "They are joined to Entra ID alone. Assign their printers to an Entra group"
        + ("." if entra.is_set_up() else ", which needs the WPRN_ENTRA_ settings."),
        out_of_reach(),
        "is_entra_only__exact=1",
    )


def _about_assignments() -> Iterator[Item]:
    url = f"{reverse('admin:printers_assignment_changelist')}?kind__exact=entra"
    if troubled := entra.troubled_groups():
        yield Item(
            f"Entra groups whose members may be out of date: {len(troubled)}",
            "The members that were last read still count, so no PC loses a printer.",
            url,
            [(name, url, trouble) for name, trouble in troubled[:_EXAMPLES]],
        )
    if shrunken := entra.shrunken_groups():
        yield Item(
            f"Entra groups that have lost most of their members: {len(shrunken)}",
            "The former members' PCs lose these groups' printers. If that is not meant, restore "
            "the members in Entra ID. This notice shows for a week.",
            url,
            [(name, url, fall) for name, fall in shrunken[:_EXAMPLES]],
        )
    yield from _found(
        "Default printers that never apply",
        "An older default for the same PCs comes first. Save one of these to make it the default.",
        Assignment.objects.shadowed().select_related("printer"),
        "is_default__exact=1",
    )


def _about_jobs() -> Iterator[Item]:
    jobs, url = Job.objects.for_display(), reverse("admin:printers_job_changelist")
    slow = jobs.unfinished().filter(
        queued_at__lt=timezone.now() - _LONG_WAIT, printer__holds_jobs=False
    )
    for title, advice, found, progress in (
        (
            "Jobs that failed or may not have printed",
            "Look at the printer, and then reprint or dismiss each. Documents are kept for a day.",
            jobs.needing_decision(),
            "undecided",
        ),
        (
            "Jobs that have waited for over ten minutes",
            "See to the printer, or move the jobs to another one.",
            slow,
            "unfinished",
        ),
    ):
        if count := found.count():
            examples = [
                (f"{job} on {job.printer}", f"{url}?id={job.pk}", f"{job.outcome}. {job.details}")
                for job in found[:_EXAMPLES]
            ]
            yield Item(f"{title}: {count}", advice, f"{url}?progress={progress}", examples)


def _about_printers() -> Iterator[Item]:
    printers = Printer.objects.select_related("status")
    yield from _found(
        "Printers that hold their jobs",
        f"Release the jobs to print them. A job fails after {settings.MAX_WAIT_HOURS} hours.",
        printers.filter(holds_jobs=True),
        "holds_jobs__exact=1",
    )
    is_at_stake = Q(driver=None) | ~Q(language="")
    yield from _found(
        "Printers that clients without a driver cannot use",
        "They are driverless or have a printer language, but no document would print on them.",
        printers.filter(pk__in=_unusable(Printer.objects.filter(is_at_stake))),
        detail=lambda printer: Setup.of(printer).verdict()[1],
    )
    yield from _found(
        "Failed builds",
        "PCs still get the last good package, if there is one. The build is tried again by itself.",
        states.failed(),
        "build_state__exact=failed",
        attrgetter("build_error"),
    )
    yield from _found(
        "Builds that have waited for minutes",
        "Check that `wprn serve` is running its worker.",
        states.overdue(),
        "build_state__exact=queued",
    )
    yield from _found(
        "Devices that do not answer",
        "Their jobs wait on the server, and print when the device is back.",
        printers.filter(device_is(State.OFF)),
        "device=off",
        lambda printer: state_of(printer).detail,
    )
    yield from _found(
        "Devices that need attention",
        "They may be jammed, or out of paper or toner.",
        printers.filter(device_is(State.STOPPED)),
        "device=stopped",
        lambda printer: state_of(printer).detail,
    )
    yield from _found(
        "Devices whose status is unknown",
        "They have not said how they are, so a fault would go unnoticed. Use Test connection.",
        printers.filter(device_is(State.UNKNOWN), status__isnull=False),
        "device=unknown",
        lambda printer: state_of(printer).detail,
    )
    yield from _found(
        "Paused printers",
        "They refuse new jobs until you resume them.",
        printers.filter(state_is(State.PAUSED)),
        "state=paused",
    )
    yield from _found(
        "Devices that are low on supplies",
        f"A supply is at {DeviceStatus.LOW_PERCENT}% or less, or the device says so.",
        printers.filter(status__is_low=True),
        "status__is_low__exact=1",
        attrgetter("status.low_supplies"),
    )
    yield from _found(
        "Printers whose settings profile is for another driver",
        "The profile is left out. Export the settings again with the present driver.",
        printers.with_foreign_profile(),
        "settings=foreign",
    )


def _unusable(printers: QuerySet[Printer]) -> list[int]:
    keys = []
    for printer in printers:
        with suppress(ValueError):  # Settings that are not valid show as a device that is off.
            if Setup.of(printer).needs_driver:
                keys.append(printer.pk)
    return keys


def _found(
    title: str,
    advice: str,
    found: QuerySet[Any],
    query: str = "",
    detail: Callable[[Any], str] = lambda row: "",
) -> Iterator[Item]:
    if count := found.count():
        view = f"admin:{found.model._meta.label_lower.replace('.', '_')}"
        examples = [
            (str(o), reverse(f"{view}_change", args=[o.pk]), detail(o)) for o in found[:_EXAMPLES]
        ]
        yield Item(
            f"{title}: {count}", advice, f"{reverse(f'{view}_changelist')}?{query}", examples
        )


def first_steps() -> dict[str, Any]:
    """How far a newcomer has come, the demo aside. It shows until there are a few printers."""
    own = Printer.objects.exclude(driver__versions__package__name=DRIVER_FOLDER.name)
    built = WebPnp.objects.offered().filter(printer__in=own).select_related("printer").last()
    printer_count = own.count()
    return {
        "shown": printer_count < _EXAMPLES,
        "has_package": DriverPackage.objects.exclude(name=DRIVER_FOLDER.name).exists(),
        "has_printer": printer_count > 0,
        "printer": built.printer if built else None,
        "url": names.port_url(settings.BASE_URLS[0], built.printer_name) if built else "",
    }
