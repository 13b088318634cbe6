"""Finds each printer's present faults, and decides which of them staff expect."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from django.db.models import Count, Max, Min, OuterRef, Q, Subquery
from django.utils import timezone

from printers.devices.verdict import State, device_is, verdict_on
from printers.models import (
    Alert,
    BuildState,
    DeviceStatus,
    Installation,
    Job,
    Printer,
    PrinterEvent,
)
from printers.protocol.device import conditions
from printers.protocol.ipp.printer import bare_reason
from printers.protocol.names import search_key

Kind = Alert.Kind

DEVICE_KINDS = (Kind.OFF, Kind.JAM, Kind.PAPER, Kind.SUPPLY, Kind.STOPPED)
_KINDS_BY_REASON = {
    Kind.JAM: conditions.JAM,
    Kind.PAPER: conditions.NO_PAPER,
    Kind.SUPPLY: conditions.NO_SUPPLY,
}
# How long a queue may stand still before its jobs count as stuck. By then a poll has found any
# fault of the device that explains the wait. A device that is printing gets longer, for long jobs.
_STUCK_AFTER = timedelta(minutes=2)
_STUCK_AFTER_WHILE_PRINTING = timedelta(hours=1)
_PC_COUNTS_FOR = timedelta(days=7)  # A PC's errors are ignored this long after its last check-in.


class Fault(NamedTuple):
    printer_id: int
    kind: str
    detail: str
    since: datetime | None = None


def present_faults() -> list[Fault]:
    device_faults = list(_device_faults())
    # Jobs that wait for a faulty device are not reported, because the device has its own alert.
    explained = {fault.printer_id for fault in device_faults}
    stuck = (fault for fault in _stuck_queues() if fault.printer_id not in explained)
    return [*device_faults, *stuck, *_doubtful_jobs(), *_failed_builds(), *_failed_installs()]


def _device_faults() -> Iterator[Fault]:
    troubled = Printer.objects.filter(device_is(State.OFF, State.STOPPED)).values("pk")
    for status in DeviceStatus.objects.filter(pk__in=troubled).defer("encoded_capabilities"):
        detail = verdict_on(Printer(), status).detail
        for kind in _kinds_of(status):
            supplies = f" {status.low_supplies}." if kind == Kind.SUPPLY and status.supplies else ""
            yield Fault(status.pk, kind, detail + supplies, status.changed_at)


def _kinds_of(status: DeviceStatus) -> list[str]:
    if status.state == State.OFF:
        return [Kind.OFF]
    stopping = [bare_reason(each) for each in status.reasons if conditions.stops_printing(each)]
    found: list[str] = [
        kind for kind, pattern in _KINDS_BY_REASON.items() if any(map(pattern.fullmatch, stopping))
    ]
    return found or [Kind.STOPPED]


def stuck_printer_ids(among: Iterable[Printer] | None = None) -> set[int]:
    """Return the printers whose jobs are stuck, although their devices show no fault.

    A page that shows a few printers names them in `among`, so that only their jobs are read.
    """
    stuck = Printer.objects.filter(pk__in=[fault.printer_id for fault in _stuck_queues(among)])
    explained = stuck.filter(device_is(State.OFF, State.STOPPED)).values("pk")
    return set(stuck.exclude(pk__in=explained).values_list("pk", flat=True))


def _stuck_queues(among: Iterable[Printer] | None = None) -> Iterator[Fault]:
    # A job that the device holds for a PIN is not stuck. Such a job has a note in `problem`.
    is_due = Q(stage__in=[Job.Stage.WAITING, Job.Stage.SENDING])
    due = Job.objects.filter(is_due | Q(stage=Job.Stage.AT_DEVICE, problem=""))
    due = due.filter(printer__holds_jobs=False)
    if among is not None:
        due = due.filter(printer__in=[printer.pk for printer in among])
    now = timezone.now()
    queues = due.values_list("printer", "device", "printer__status__state")
    waits = list(
        queues.annotate(Count("pk"), first=Min("queued_at")).filter(first__lt=now - _STUCK_AFTER)
    )
    printed = Job.objects.filter(stage=Job.Stage.PRINTED, device__in={each[1] for each in waits})
    printed_at = dict(printed.values_list("device").annotate(Max("seen_at")))
    resumed_at = _resumed_at({each[0] for each in waits})
    for printer_id, device, state, count, queued_at in waits:
        restarts = printed_at.get(device), resumed_at.get(printer_id)
        since = max([queued_at, *filter(None, restarts)])
        limit = _STUCK_AFTER_WHILE_PRINTING if state == State.PRINTING else _STUCK_AFTER
        if now - since > limit:
            yield Fault(printer_id, Kind.STUCK, f"Jobs waiting: {count}.", since)


def _resumed_at(printer_ids: set[int]) -> dict[int, datetime]:
    """Return when each printer last became able to print, as by a release of its held jobs."""
    events = PrinterEvent.objects.filter(printer__in=printer_ids).order_by()
    halts = events.filter(state__in=[State.HOLDING, State.PAUSED, State.OFF, State.STOPPED])
    last_halt = halts.filter(printer=OuterRef("printer")).order_by("-pk").values("pk")[:1]
    return dict(
        events.filter(pk__gt=Subquery(last_halt)).values_list("printer").annotate(Min("at"))
    )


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
    status: DeviceStatus | None = getattr(printer, "status", None)
    if not status or status.current_state != status.state:
        return True
    if status.state == State.UNKNOWN:
        # The status keeps its reasons when SNMP falls silent but the device still takes
        # connections. Such a device is not off.
        return bool(status.problem) and not (kind == Kind.OFF and status.reasons)
    return status.state == State.OFF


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
