"""What is wrong with each printer now, and which printers are not to be spoken of."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import NamedTuple

from django.db.models import Count, Max, Min, Q
from django.utils import timezone

from printers.devices.state import State, device_is, verdict_on
from printers.models import Alert, BuildState, DeviceStatus, Installation, Job, Printer
from printers.protocol import _conditions
from printers.protocol.ipp_printer import bare_reason
from printers.protocol.names import search_key

Kind = Alert.Kind

DEVICE_KINDS = (Kind.OFF, Kind.JAM, Kind.PAPER, Kind.SUPPLY, Kind.STOPPED)
_KINDS_BY_REASON = {
    Kind.JAM: _conditions.JAM,
    Kind.PAPER: _conditions.NO_PAPER,
    Kind.SUPPLY: _conditions.NO_SUPPLY,
}
# How long a queue may stand still before that is a fault. By then a poll has found any fault of the
# device that explains it. A long job can print for much longer.
_STILL, _STILL_WHILE_PRINTING = timedelta(minutes=2), timedelta(hours=1)
_PC_COUNTS_FOR = timedelta(days=7)


class Fault(NamedTuple):
    printer_id: int
    kind: str
    detail: str
    since: datetime | None = None


def present_faults() -> list[Fault]:
    of_devices = list(_of_devices())
    # Jobs wait because of the device's fault, which has its own alert.
    explained = {fault.printer_id for fault in of_devices}
    stuck = (fault for fault in _of_queues() if fault.printer_id not in explained)
    return [*of_devices, *stuck, *_of_finished_jobs(), *_of_builds(), *_of_rollouts()]


def _of_devices() -> Iterator[Fault]:
    troubled = Printer.objects.filter(device_is(State.OFF, State.STOPPED)).values("pk")
    for status in DeviceStatus.objects.filter(pk__in=troubled).defer("encoded_capabilities"):
        detail = verdict_on(Printer(), status).detail
        for kind in _kinds_of(status):
            supplies = f" {status.low_supplies}." if kind == Kind.SUPPLY and status.supplies else ""
            yield Fault(status.pk, kind, detail + supplies, status.changed_at)


def _kinds_of(status: DeviceStatus) -> list[str]:
    if status.state == State.OFF:
        return [Kind.OFF]
    stopping = [bare_reason(each) for each in status.reasons if _conditions.stops_printing(each)]
    found = [k for k, pattern in _KINDS_BY_REASON.items() if any(map(pattern.fullmatch, stopping))]
    return [*found] or [Kind.STOPPED]


def _of_queues() -> Iterator[Fault]:
    # A job that its device holds for a PIN waits for its owner, and has a note that says so.
    is_due = Q(stage__in=[Job.Stage.WAITING, Job.Stage.SENDING])
    due = Job.objects.filter(is_due | Q(stage=Job.Stage.AT_DEVICE, problem=""))
    now, due = timezone.now(), due.filter(printer__holds_jobs=False)
    queues = due.values_list("printer", "device", "printer__status__state")
    waits = list(
        queues.annotate(Count("pk"), first=Min("queued_at")).filter(first__lt=now - _STILL)
    )
    printed = Job.objects.filter(stage=Job.Stage.PRINTED, device__in={each[1] for each in waits})
    printed_at = dict(printed.values_list("device").annotate(Max("seen_at")))
    for printer_id, device, state, count, queued_at in waits:
        since = max(queued_at, printed_at.get(device, queued_at))
        if now - since > (_STILL_WHILE_PRINTING if state == State.PRINTING else _STILL):
            yield Fault(printer_id, Kind.STUCK, f"Jobs waiting: {count}.", since)


def _of_finished_jobs() -> Iterator[Fault]:
    undecided = Job.objects.needing_decision().values_list("printer")
    for printer_id, count, since in undecided.annotate(Count("pk"), Min("seen_at")):
        yield Fault(printer_id, Kind.DOUBT, f"Jobs to reprint or dismiss: {count}.", since)


def _of_builds() -> Iterator[Fault]:
    failed = Printer.objects.filter(build_state=BuildState.FAILED)
    for printer_id, error in failed.values_list("pk", "build_error"):
        yield Fault(printer_id, Kind.BUILD, error)


def _of_rollouts() -> Iterator[Fault]:
    lately = timezone.now() - _PC_COUNTS_FOR
    failed = Installation.objects.filter(computer__has_errors=True, computer__seen_at__gt=lately)
    by_printer = failed.exclude(error="").values_list("printer")
    for printer_id, count, error in by_printer.annotate(Count("pk"), Max("error")):
        yield Fault(printer_id, Kind.ROLLOUT, f"PCs that report an error: {count}. {error}")


def is_undecided(printer: Printer, kind: str, present: set[tuple[int, str]]) -> bool:
    """Return whether nothing shows just now if a fault that is not present has really ended."""
    if kind == Kind.BUILD:
        return printer.build_state != BuildState.READY
    if kind == Kind.STUCK:
        return printer.holds_jobs or any((printer.pk, each) in present for each in DEVICE_KINDS)
    if kind not in DEVICE_KINDS:
        return False
    if kind == Kind.STOPPED and printer.holds_jobs:  # Only a job may show that fault.
        return True
    status: DeviceStatus | None = getattr(printer, "status", None)
    if not status or status.current_state != status.state:
        return True
    if status.state == State.UNKNOWN:
        # Reasons that outlast SNMP's silence show that the device at least takes connections.
        return bool(status.problem) and not (kind == Kind.OFF and status.reasons)
    return status.state == State.OFF


def is_expected(printer: Printer, kind: str, moment: datetime) -> bool:
    """Return whether staff have said that they want no alert of this fault at this time."""
    return printer.muted or (kind in (Kind.OFF, Kind.STUCK) and _is_switched_off(printer, moment))


def unexpected_since(printer: Printer, fault: Fault, now: datetime) -> datetime:
    """Return when the fault began, or else when the hours ended in which it was expected."""
    began, step = fault.since or now, timedelta(minutes=1)
    if not printer.off_from and not printer.off_at_weekends:
        return began
    earliest, moment = max(began, now - timedelta(days=1)), now
    while moment > earliest and not is_expected(printer, fault.kind, moment - step):
        moment -= step
    return max(moment, earliest)


def _is_switched_off(printer: Printer, moment: datetime) -> bool:
    local, start, end = timezone.localtime(moment), printer.off_from, printer.off_until
    if printer.off_at_weekends and local.weekday() >= 5:
        return True
    if start is None or end is None:
        return False
    return start <= local.time() < end if start < end else not end <= local.time() < start


def is_in_location(location: str, wanted: str) -> bool:
    """Match whole words, so that "Floor 1" takes in "Floor 1, east" and not "Floor 12"."""
    words, start = (re.findall(r"\w+", search_key(each)) for each in (location, wanted))
    return words[: len(start)] == start
