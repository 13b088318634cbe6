"""Finds each printer's present faults, and decides which of them staff expect."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from django.db.models import Count, Max, Min
from django.utils import timezone

from printers import status
from printers.models import Alert, BuildState, DeviceStatus, Installation, Job, Printer
from printers.protocol.device import conditions
from printers.protocol.ipp.printer import bare_reason
from printers.protocol.names import search_key
from printers.status import State

Kind = Alert.Kind

DEVICE_KINDS = (Kind.OFF, Kind.JAM, Kind.PAPER, Kind.SUPPLY, Kind.STOPPED)
_KINDS_BY_REASON = {
    Kind.JAM: conditions.JAM,
    Kind.PAPER: conditions.NO_PAPER,
    Kind.SUPPLY: conditions.NO_SUPPLY,
}
_PC_COUNTS_FOR = timedelta(days=7)  # A PC's errors are ignored this long after its last check-in.


class Fault(NamedTuple):
    printer_id: int
    kind: str
    detail: str
    since: datetime | None = None


def present_faults() -> list[Fault]:
    return [*_printer_faults(), *_doubtful_jobs(), *_failed_builds(), *_failed_installs()]


def _printer_faults() -> Iterator[Fault]:
    """Yield the faults that printers' states show, also those behind "paused" or "holding"."""
    by_state = status.by_state(status.states_of(Printer.objects.all()))
    faulty = [pk for state in status.DEVICE_FAULTS for pk in by_state[state]]
    for cause in status.CAUSES:
        if cause != State.STUCK:
            detail = status.explanation_of(cause)
            # A failed build has an alert of its own, which says more.
            failed = {each.printer_id for each in _failed_builds()}
            yield from (Fault(pk, Kind.STOPPED, detail) for pk in {*by_state[cause]} - failed)
    for heard in DeviceStatus.objects.filter(pk__in=faulty).defer("encoded_capabilities"):
        for kind in _kinds_of(heard):
            supplies = f" {heard.low_supplies}." if kind == Kind.SUPPLY and heard.supplies else ""
            yield Fault(heard.pk, kind, heard.detail + supplies, heard.changed_at)
    stuck = Printer.objects.filter(pk__in=by_state[State.STUCK])
    for pk, queue in status.standing_queues(stuck).items():
        yield Fault(pk, Kind.STUCK, f"Jobs waiting: {queue.jobs}.", queue.since)


def _kinds_of(heard: DeviceStatus) -> list[str]:
    if heard.state == State.OFF:
        return [Kind.OFF]
    stopping = [bare_reason(each) for each in heard.reasons if conditions.stops_printing(each)]
    found: list[str] = [
        kind for kind, pattern in _KINDS_BY_REASON.items() if any(map(pattern.fullmatch, stopping))
    ]
    return found or [Kind.STOPPED]


def _doubtful_jobs() -> Iterator[Fault]:
    undecided = Job.objects.needing_decision().values_list("printer")
    for printer_id, count, since in undecided.annotate(Count("pk"), Min("seen_at")):
        yield Fault(printer_id, Kind.DOUBT, f"Jobs to reprint or dismiss: {count}.", since)


def _failed_builds() -> Iterator[Fault]:
    failed = Printer.objects.filter(build_state=BuildState.FAILED)
    for printer_id, error in failed.values_list("pk", "build_error"):
        yield Fault(printer_id, Kind.BUILD, error)


def _failed_installs() -> Iterator[Fault]:
    lately = timezone.now() - _PC_COUNTS_FOR
    failed = Installation.objects.filter(computer__has_errors=True, computer__seen_at__gt=lately)
    by_printer = failed.exclude(error="").values_list("printer")
    for printer_id, count, error in by_printer.annotate(Count("pk"), Max("error")):
        yield Fault(printer_id, Kind.ROLLOUT, f"PCs that report an error: {count}. {error}")


def is_undecided(printer: Printer, kind: str, present: set[tuple[int, str]]) -> bool:
    """Return whether it is too soon to say that a fault which no longer shows has ended.

    For example, a jam stops showing when its device is switched off, but may still be there.
    `present` holds the printer ID and the kind of each present fault.
    """
    if kind == Kind.BUILD:
        return printer.build_state != BuildState.READY
    if kind == Kind.STUCK:
        return printer.holds_jobs or any((printer.pk, each) in present for each in DEVICE_KINDS)
    if kind not in DEVICE_KINDS:
        return False
    if kind == Kind.STOPPED and printer.holds_jobs:  # Some faults show only when a job is sent.
        return True
    heard: DeviceStatus | None = getattr(printer, "status", None)
    if not heard or heard.current_state != heard.state:
        return True
    if heard.state == State.UNKNOWN:
        # The status keeps its reasons when SNMP falls silent but the device still takes
        # connections. Such a device is not off.
        return bool(heard.problem) and not (kind == Kind.OFF and heard.reasons)
    return heard.state == State.OFF


def is_expected(printer: Printer, kind: str, moment: datetime) -> bool:
    """Return whether staff have said that they want no alert of this fault at this time."""
    return printer.muted or (kind in (Kind.OFF, Kind.STUCK) and _is_switched_off(printer, moment))


def unexpected_since(printer: Printer, fault: Fault, now: datetime) -> datetime:
    """Return when the fault began, leaving out the hours in which the device may be off."""
    began = fault.since or now
    if not printer.off_from and not printer.off_at_weekends:
        return began
    earliest = max(began, now - timedelta(days=1))
    step = timedelta(minutes=1)
    moment = now
    while moment > earliest and not is_expected(printer, fault.kind, moment - step):
        moment -= step
    return max(moment, earliest)


def _is_switched_off(printer: Printer, moment: datetime) -> bool:
    """Return whether the moment lies in the hours in which staff expect the device to be off."""
    local = timezone.localtime(moment)
    start, end = printer.off_from, printer.off_until
    if printer.off_at_weekends and local.weekday() >= 5:
        return True
    if start is None or end is None:
        return False
    if start < end:
        return start <= local.time() < end
    return not end <= local.time() < start  # The hours span midnight.


def is_in_location(location: str, wanted: str) -> bool:
    """Return whether `location` starts with the words of `wanted`.

    Whole words are compared, so "Floor 1" includes "Floor 1, east" but not "Floor 12".
    """
    words, start = (re.findall(r"\w+", search_key(each)) for each in (location, wanted))
    return words[: len(start)] == start
