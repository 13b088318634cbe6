"""Stores devices' states, and appends an event for each change. Nothing else writes them."""

import copy
from collections.abc import Collection, Iterable
from contextlib import suppress
from datetime import datetime, timedelta

from django.db import IntegrityError, transaction
from django.db.models import Count, Max, QuerySet
from django.utils import timezone

from printers.devices import recognizing
from printers.devices.device import Device
from printers.devices.observing import Observation
from printers.driverless.setup import traits_of
from printers.models import DeviceStatus, Job, OutputDevice, Printer, PrinterEvent
from printers.models.printer_queryset import new_token
from printers.models.signals import devices_changed
from printers.protocol.device import conditions
from printers.protocol.ipp import clipped
from printers.protocol.ipp.printer import Supply
from printers.runtime.clock import is_recent, lately
from printers.usage.readings import Reading, record_readings

State = DeviceStatus.State
Condition = OutputDevice.Condition

_BATCH = 500
_SNMP_HOLDS_FOR = timedelta(seconds=150)
_CAPABILITIES = "encoded_capabilities"
_WRITTEN = [f.name for f in DeviceStatus._meta.concrete_fields if not f.primary_key]
_WITHOUT_CAPABILITIES = [name for name in _WRITTEN if name != _CAPABILITIES]
_REPORTED_FIELDS = ("device_model", "device_traits")
# The state that each condition gives a device's printers, whatever the device itself claims.
_FAULTS: dict[str, DeviceStatus.State] = {
    Condition.OFF: State.OFF,
    Condition.STOPPED: State.STOPPED,
    Condition.ERROR: State.STOPPED,
    Condition.SILENT: State.STOPPED,
    Condition.UNSURE: State.UNKNOWN,
}
_STALLED = "The device has stalled in the middle of a job."
_UNPROVEN = (
    "The device answers, but its last job did not go through, and none has been tried since. Print "
    "a test page to check it."
)
_SNMP_LOST = (
    "The device accepts connections, but has stopped answering SNMP. It may still have its last "
    "fault."
)


def record(observations: Collection[tuple[Device, Observation]]) -> None:
    """Store what has been seen of each printer's device."""
    listed = list(observations)
    for at in range(0, len(listed), _BATCH):
        # Staff may delete a printer meanwhile.
        with suppress(IntegrityError), transaction.atomic():
            _record(
                {device.printer_id: (device, seen) for device, seen in listed[at : at + _BATCH]}
            )


def record_contact(device: Device, problem: str, is_answering: bool = False) -> None:
    """Store how an attempt to send a job went. An empty `problem` means that it succeeded.

    `is_answering` means that the device can be reached, but accepts no jobs.
    """
    failed = State.STOPPED if is_answering else State.OFF
    record([(device, Observation(failed if problem else State.READY, problem))])


@transaction.atomic
def record_refusal(printer_id: int, problem: str, is_unproven: bool) -> None:
    """Store that a job cannot be sent until staff step in, without awaiting a poll.

    With `is_unproven`, the printer is not shown as ready again until a job has gone through.
    """
    status = DeviceStatus.objects.filter(pk=printer_id)
    now = timezone.now()
    if is_unproven:
        status.update(refused_at=now)
    problem = clipped(problem, 500)
    if status.filter(state__in=[State.READY, State.UNKNOWN]).update(
        state=State.STOPPED, problem=problem, changed_at=now
    ):
        note_changes(Printer.objects.filter(pk=printer_id))


def record_invalid_settings(printer: Printer, error: ValueError) -> None:
    seen = Observation(State.OFF, f"The printer's settings are not valid. {error}")
    former = DeviceStatus.objects.filter(pk=printer.pk).first()
    with suppress(IntegrityError), transaction.atomic():
        _save([status_after(printer.pk, former, seen)], _WITHOUT_CAPABILITIES)
        note_changes(Printer.objects.filter(pk=printer.pk))


def _record(observed: dict[int, tuple[Device, Observation]]) -> None:
    # The poller and a job's sender may both write one device's status, so the rows are locked.
    rows = DeviceStatus.objects.filter(pk__in=observed).defer(_CAPABILITIES)
    formers = {each.pk: each for each in rows.select_for_update().order_by("pk")}
    printers = Printer.objects.filter(pk__in=observed).only(
        *_REPORTED_FIELDS, *Printer.DEVICE_FIELDS
    )
    faults = faults_of_jobs(device for device, _ in observed.values())
    addresses = recognizing.note(
        {device.uri.output_key: seen.sighting for device, seen in observed.values()}
    )
    aliases = recognizing.aliases_of(addresses)
    with_capabilities: list[DeviceStatus] = []
    without_capabilities: list[DeviceStatus] = []
    changed = []
    readings = {}
    for printer in printers.order_by("pk"):
        device, seen = observed[printer.pk]
        if Device.of_valid(printer) != device:  # Staff may change the device during a poll.
            continue
        former = formers.get(printer.pk)
        address = addresses[device.uri.output_key]
        if address.stranger:  # What the other device reports says nothing of this printer.
            seen = Observation(State.STOPPED, recognizing.stranger_in_words(address))
        if former and former.refused_at and _has_taken_job(printer, since=former.refused_at):
            former.refused_at = None
        fault = None if address.stranger else faults.get(printer.pk)
        status = status_after(printer.pk, former, seen, fault)
        if seen.capabilities is None:
            without_capabilities.append(status)
        else:
            with_capabilities.append(status)
        if not former or _comparable(former) != _comparable(status):
            changed.append(printer.pk)
        model = seen.model or printer.device_model
        traits = printer.device_traits | traits_of(seen.capabilities or {})
        traits.pop("alias", None)
        if address.key in aliases:
            traits["alias"] = aliases[address.key]
        if (model, traits) != (printer.device_model, printer.device_traits):
            changes = {"device_model": model, "device_traits": traits, "revision": new_token()}
            _update_printers(printers.filter(pk=printer.pk), **changes)
            changed.append(printer.pk)  # The formats decide whether the printer is set up.
        if seen.counter_id:
            readings[printer.pk] = Reading(seen.supplies or [], seen.counter, seen.counter_id)
    _save(with_capabilities, _WRITTEN)
    _save(without_capabilities, _WITHOUT_CAPABILITIES)
    record_readings(readings)
    if changed:
        note_changes(Printer.objects.filter(pk__in=changed))


def _has_taken_job(printer: Printer, since: datetime) -> bool:
    taken = Job.objects.filter(printer=printer, stage__in=[Job.Stage.AT_DEVICE, Job.Stage.PRINTED])
    return taken.filter(size__gt=0, seen_at__gte=since).exists()


def _update_printers(printers: QuerySet[Printer], **fields: object) -> None:
    # Bypass `Printer.objects.update`, whose lock could deadlock with staff who save a printer.
    rows: QuerySet[Printer] = QuerySet(Printer).filter(pk__in=printers.values("pk"))
    rows.update(**fields)


def _save(statuses: list[DeviceStatus], fields: list[str]) -> None:
    DeviceStatus.objects.bulk_create(
        statuses, update_conflicts=True, unique_fields=["printer"], update_fields=fields
    )


def faults_of_jobs(devices: Iterable[Device]) -> dict[int, Observation]:
    """Return the faults that jobs' senders have met, by printer ID.

    Polls miss these faults, because a device may claim to be ready and yet accept no job.
    """
    keys = {device.printer_id: device.key for device in devices}
    troubled = OutputDevice.objects.filter(key__in=set(keys.values()), sender__isnull=False)
    faults: dict[int, Observation] = {}
    for output in troubled.filter(condition__in=_FAULTS):
        own = [printer_id for printer_id, key in keys.items() if key == output.key]
        if output.condition == Condition.ERROR:  # The fault may lie in one printer's settings.
            due = Job.objects.filter(stage=Job.Stage.WAITING, device=output.key, printer__in=own)
            own = list(due.filter(printer__holds_jobs=False).values_list("printer", flat=True))
        state = _FAULTS[output.condition]
        problem = output.problem or (_STALLED if state == State.STOPPED else "")
        is_refusal = output.condition in (Condition.ERROR, Condition.SILENT)
        fault = Observation(state, problem, is_refusal=is_refusal)
        if fault.problem:
            faults |= dict.fromkeys(own, fault)
    return faults


def status_after(
    printer_id: int,
    former: DeviceStatus | None,
    seen: Observation,
    job_fault: Observation | None = None,
) -> DeviceStatus:
    """Return the status that follows from an observation. Nothing is saved."""
    now = timezone.now()
    status = copy.copy(former) if former else DeviceStatus(printer_id=printer_id)
    status.encoded_capabilities = DeviceStatus.encode(seen.capabilities or {})
    if seen.is_report:
        _apply_report(status, seen, now)
    elif former and seen.state == State.READY and _has_fresh_snmp_report(former):
        return status
    else:
        _apply_contact(status, seen)
    # A device that has just answered by IPP is not off, even if the sender still thinks so.
    is_back = job_fault and job_fault.state == State.OFF and seen.is_report and not seen.is_by_snmp
    if job_fault and status.state != State.OFF and not is_back:
        _apply_job_fault(status, job_fault)
    if job_fault and job_fault.is_refusal:
        status.refused_at = now
    elif status.refused_at and status.state == State.READY:
        status.state, status.problem = State.UNKNOWN, _UNPROVEN
    status.checked_at = now
    is_same = former and (_steady(former.current_state), former.reasons) == _comparable(status)[:2]
    status.changed_at = (status.changed_at or now) if is_same else now
    return status


def _has_fresh_snmp_report(former: DeviceStatus) -> bool:
    """Return whether the status is from a recent SNMP report.

    Such a report outweighs a successful connection, because a jammed device accepts connections
    too.
    """
    return (
        former.is_by_snmp and not former.problem and is_recent(former.checked_at, _SNMP_HOLDS_FOR)
    )


def _apply_report(status: DeviceStatus, seen: Observation, now: datetime) -> None:
    status.state = seen.state
    status.reasons = seen.reasons
    status.message = seen.message
    status.problem = ""
    status.is_accepting = seen.is_accepting
    status.is_by_snmp = seen.is_by_snmp
    if seen.supplies is not None and not _bridges_gap(status, seen.supplies):
        status.supplies, status.supplies_at = seen.supplies, now
    elif status.supplies:
        status.supplies_at = status.supplies_read_at
    status.is_low = DeviceStatus.runs_low(status.supplies, status.reasons)


def _bridges_gap(status: DeviceStatus, reported: list[Supply]) -> bool:
    """Return whether to keep recent levels that a report lacks, as when SNMP misses one poll."""
    return (
        not conditions.has_toner_levels(reported)
        and conditions.has_toner_levels(status.supplies)
        and not status.has_outdated_supplies
        and not DeviceStatus.runs_low(reported, [])
    )


def _apply_contact(status: DeviceStatus, seen: Observation) -> None:
    """Apply an observation that only shows whether the device answers.

    The last known supplies are kept, with their warnings.
    """
    had_fault = status.is_by_snmp and any(map(conditions.stops_printing, status.reasons))
    if seen.state == State.READY and had_fault:
        status.state, status.problem = State.UNKNOWN, _SNMP_LOST
        return
    status.supplies_at = status.supplies_at or (status.checked_at if status.supplies else None)
    kept = [each for each in status.reasons if conditions.LOW_SUPPLY.match(each)]
    status.reasons = ["offline-report", *kept] if seen.state == State.OFF else kept
    status.state = seen.state
    status.problem = clipped(seen.problem, 500)
    status.message = ""
    status.is_by_snmp = False
    # A CUPS client would not even try while it is told that no job is accepted.
    status.is_accepting = True
    if seen.state == State.READY and any(map(conditions.stops_printing, kept)):
        status.state, status.problem = State.UNKNOWN, _SNMP_LOST


def _apply_job_fault(status: DeviceStatus, fault: Observation) -> None:
    if fault.state == State.OFF and status.state != State.STOPPED:
        _apply_contact(status, fault)
    elif fault.state == State.UNKNOWN:
        if status.state == State.READY:
            status.state, status.problem = State.UNKNOWN, fault.problem
    # A stall is not reported if the device says that it is printing, or why it has stopped.
    elif fault.problem != _STALLED or status.state not in (State.STOPPED, State.PRINTING):
        status.state, status.problem = State.STOPPED, clipped(fault.problem, 500)


def _steady(state: str) -> str:
    """Return "ready" for "printing", so that starting or ending a job is no change of state."""
    return State.READY if state == State.PRINTING else state


def _comparable(status: DeviceStatus) -> tuple[object, ...]:
    """Return the parts of a status in which a difference counts as a change."""
    return _steady(status.current_state), status.reasons, status.problem, status.is_accepting


def note_changes(printers: QuerySet[Printer]) -> None:
    """Have an event appended for each of these printers whose state has changed."""
    devices_changed.send(Printer, printers=printers)


def expire() -> None:
    """Store "unknown" for each device that nothing has been heard from for too long."""
    outdated = DeviceStatus.objects.exclude(state=State.UNKNOWN).filter(
        checked_at__lte=timezone.now() - DeviceStatus.HOLDS_FOR
    )
    if keys := list(outdated.values_list("pk", flat=True)[:_BATCH]):
        with transaction.atomic():
            problem = "The device does not answer SNMP, and has had no job lately."
            outdated.filter(pk__in=keys).update(state=State.UNKNOWN, problem=problem, reasons=[])
            note_changes(Printer.objects.filter(pk__in=keys))


def forget(printers: QuerySet[Printer]) -> None:
    """Forget what was known of these printers' former devices."""
    _update_printers(printers, device_model="", device_traits={})
    if DeviceStatus.objects.filter(printer__in=printers).delete()[0]:
        note_changes(printers)


def forget_old_events() -> None:
    """Delete events that are too old or too many. Each printer's latest event always stays."""
    events = PrinterEvent.objects.order_by()
    latest = events.values("printer").annotate(newest=Max("pk")).values("newest")
    old = events.filter(at__lt=timezone.now() - PrinterEvent.KEPT_FOR).exclude(pk__in=latest)
    if old.exists():
        old.delete()
    counts = events.values_list("printer").annotate(count=Count("pk"))
    for printer_id, _ in counts.filter(count__gt=PrinterEvent.KEPT):
        own = PrinterEvent.objects.filter(printer=printer_id)
        own.filter(pk__lte=own[PrinterEvent.KEPT].pk).delete()


def is_occupied(printer_id: int) -> bool:
    """Return whether the device itself last said that it is printing, or cannot go on."""
    recent = DeviceStatus.objects.filter(checked_at__range=lately(_SNMP_HOLDS_FOR))
    said = recent.filter(pk=printer_id, problem="")
    state, reasons = said.values_list("state", "reasons").first() or ("", [])
    # A device that has only warnings, such as toner at 0%, may well go on printing.
    only_warns = reasons and all(each.endswith("-warning") for each in reasons)
    return state == State.PRINTING or (state == State.STOPPED and not only_warns)
