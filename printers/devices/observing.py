"""Asks a device for its state, by IPP, by SNMP or by trying its port. Nothing is stored here."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Self

from django.db.models import Q

from printers.devices import snmp
from printers.devices.device import Device, DeviceError, TurnedAwayError
from printers.devices.link import Link
from printers.devices.recognizing import Sighting
from printers.devices.transports import ipp_client
from printers.models import DeviceStatus, Job, OutputDevice
from printers.protocol.device import conditions, printer_mib
from printers.protocol.device.device_id import DeviceId
from printers.protocol.device.identity import Identity, identity_from, identity_of_device
from printers.protocol.device.printer_mib import Reading
from printers.protocol.ipp import Attributes, Group, clipped, raw_printer
from printers.protocol.ipp.codes import GroupTag, PrinterState, Status
from printers.protocol.ipp.printer import Supply, capabilities_of, supplies_of, without_supplies
from printers.runtime.clock import lately

State = DeviceStatus.State

# A device that refuses connections this soon after a job is taken to be printing that job.
BUSY_AFTER_JOB = timedelta(seconds=90)
SNMP_ANSWER_SECONDS = 3
STATES: dict[int | None, State] = {
    PrinterState.IDLE.value: State.READY,
    PrinterState.PROCESSING.value: State.PRINTING,
    PrinterState.STOPPED.value: State.STOPPED,
}
_LONGEST_SNMP_SECONDS = 30
_POLLED_COLUMNS = (*printer_mib.STATE_COLUMNS, printer_mib.SERIAL_NUMBER)
_COUNTER_COLUMNS = (printer_mib.COUNTER, printer_mib.COUNTER_UNIT)
_DAILY_COLUMNS = (*_COUNTER_COLUMNS, printer_mib.DESCRIPTION)
_CHARSET_COLUMNS = (printer_mib.LOCALIZATION, printer_mib.CHARACTER_SET)


@dataclass(frozen=True)
class Observation:
    """What one contact with a device has shown. None means that the device did not say."""

    state: State
    problem: str = ""
    is_report: bool = False  # The device reported its state, and did not just accept a connection.
    is_by_snmp: bool = False
    is_turned_away: bool = False  # The connection was refused, as by a device that is printing.
    is_refusal: bool = False  # Jobs cannot be sent until staff correct a fault.
    reasons: list[str] = field(default_factory=list)
    message: str = ""
    is_accepting: bool = True
    supplies: list[Supply] | None = None
    capabilities: Attributes | None = None
    model: str = ""
    counter: int | None = None  # The device's lifetime page count.
    counter_id: str = ""  # Where the counter is read. Empty if this poll did not try to read it.
    sighting: Sighting = field(default_factory=Sighting)

    @classmethod
    def of_failure(cls, error: DeviceError) -> Self:
        if error.status == Status.BUSY:
            return cls(State.UNKNOWN, f"Busy. {error.detail}")
        return cls(State.OFF, error.detail, is_turned_away=isinstance(error, TurnedAwayError))

    @classmethod
    def of_description(cls, described: Group) -> Self:
        """Return what a device's IPP attributes show."""
        supplies = supplies_of(described)
        reasons = conditions.with_empty_supplies(
            conditions.significant(described.texts("printer-state-reasons")),
            supplies,
            described.texts("marker-types"),
        )
        claimed = described.number("printer-state")
        is_accepting = described.number("printer-is-accepting-jobs") != 0
        # Some devices stop accepting jobs only while they print one.
        if not is_accepting and claimed != PrinterState.PROCESSING:
            claimed = PrinterState.STOPPED
        counter = described.number("printer-impressions-completed")
        return cls(
            state=_state_of(claimed, reasons),
            is_report=True,
            reasons=reasons,
            message=clipped(described.text("printer-state-message"), 255).strip(),
            is_accepting=is_accepting,
            supplies=supplies or None,
            capabilities=capabilities_of(described),
            model=clipped(described.text("printer-make-and-model"), 255).strip()
            or DeviceId.parse(described.text("printer-device-id")).name[:255],
            counter=counter if counter and counter > 0 else None,
            sighting=Sighting(identity_of_device(described)),
        )

    @classmethod
    def of_reading(cls, reading: Reading) -> Self | None:
        """Return what an SNMP reading shows, or None if it has no state and no supplies."""
        supplies, kinds = reading.supplies, reading.supply_kinds
        if not (reading.state or supplies):
            return None
        reasons = conditions.with_empty_supplies(reading.reasons, supplies, kinds)
        is_generic = reading.description.lower().startswith("generic")
        return cls(
            state=_state_of(reading.state, reasons),
            is_report=True,
            is_by_snmp=True,
            reasons=reasons,
            supplies=supplies or None,
            capabilities=raw_printer.marker_attributes(supplies, kinds, bool(reading.has_colour)),
            model="" if is_generic else reading.description,
            counter=reading.page_count,
            sighting=Sighting(identity_in(reading)),
        )

    def with_levels_from(self, reading: Reading) -> Self:
        """Return this IPP report, with the levels and supply alarms that only SNMP has."""
        supplies = conditions.combined_supplies(self.supplies or [], reading.supplies)
        alarms = [r for r in reading.reasons if conditions.LOW_SUPPLY.match(r)]
        if supplies == (self.supplies or []) and not alarms:
            return self
        own = Group(GroupTag.PRINTER, self.capabilities or {})
        kind_of = dict(zip(own.texts("marker-names"), own.texts("marker-types"), strict=False))
        kind_of |= zip((each.name for each in reading.supplies), reading.supply_kinds, strict=True)
        kinds = [kind_of.get(each.name, "other") for each in supplies]
        told = list(dict.fromkeys([*self.reasons, *alarms]))
        reasons = conditions.with_empty_supplies(told, supplies, kinds)
        markers = raw_printer.marker_attributes(supplies, kinds, colour=False)
        return replace(
            self,
            state=State.STOPPED if any(map(conditions.stops_printing, reasons)) else self.state,
            reasons=reasons,
            supplies=supplies,
            capabilities=without_supplies(own.attributes) | markers,
        )


def identity_in(reading: Reading) -> Identity:
    return identity_from(serial=reading.first_text(printer_mib.SERIAL_NUMBER))


def _state_of(claimed: int | None, reasons: list[str]) -> State:
    """Return the state. Reasons win, because a device may claim to be idle with no paper."""
    is_stopped = any(map(conditions.stops_printing, reasons))
    return State.STOPPED if is_stopped else STATES.get(claimed, State.UNKNOWN)


async def observe_ipp(device: Device) -> Observation:
    try:
        return Observation.of_description(await ipp_client.describe_patiently(device))
    except DeviceError as error:
        return Observation.of_failure(error)


async def observe_ipp_and_snmp(device: Device, reads_counter: bool) -> Observation:
    """Ask by IPP, and then by SNMP for the page counter and for levels that IPP does not give."""
    seen = await observe_ipp(device)
    if not seen.is_report:
        return seen
    counter_columns = _COUNTER_COLUMNS if reads_counter else ()
    reading = Reading({})
    with suppress(snmp.SilentError):
        if not conditions.has_toner_levels(seen.supplies or []):
            reading = await _read_state(device, counter_columns)
            seen = seen.with_levels_from(reading)
        elif reads_counter:
            reading = await read_snmp(device, counter_columns, {})
    # SNMP's counter is preferred, because it includes photocopies.
    if reading.page_count is not None:
        return replace(seen, counter=reading.page_count, counter_id=_snmp_counter_id(device))
    return replace(seen, counter_id=device.uri.output_key) if reads_counter else seen


async def _read_state(device: Device, more: tuple[str, ...]) -> Reading:
    """Read the state and the supplies, and then the columns in `more` if the device gives them."""
    columns: snmp.Found = {}
    if (await read_snmp(device, _POLLED_COLUMNS, columns)).needs_character_set:
        more = _CHARSET_COLUMNS + more
    if more:
        with suppress(snmp.SilentError):
            await read_snmp(device, more, columns)
    return Reading(columns)


async def observe_snmp(device: Device, reads_counter: bool = False) -> Observation:
    """Read the device's state by SNMP. Raise `snmp.SilentError` if the device gives none."""
    seen = Observation.of_reading(
        await _read_state(device, _DAILY_COLUMNS if reads_counter else ())
    )
    if not seen:
        raise snmp.SilentError("The device answers SNMP, but reports no state or supplies.")
    return replace(seen, counter_id=_snmp_counter_id(device) if reads_counter else "")


async def read_snmp(
    device: Device, oids: tuple[str, ...], into: snmp.Found, seconds: float | None = None
) -> Reading:
    """Read these columns. `seconds` is the timeout for each answer, if not the usual one."""
    try:
        async with asyncio.timeout(_LONGEST_SNMP_SECONDS):
            return await snmp.read(
                device.uri.host, device.snmp, oids, seconds or SNMP_ANSWER_SECONDS, into
            )
    except TimeoutError:
        raise snmp.SilentError("The device answers SNMP too slowly.") from None


async def place_of(device: Device) -> str:
    """Return the device's key with its IP address as the host, or "" if DNS does not answer."""
    try:
        return replace(device.uri, host=await snmp.address_of(device.uri.host)).output_key
    except OSError:
        return ""


def _snmp_counter_id(device: Device) -> str:
    return f"snmp://{device.uri.host}:{device.snmp.port or snmp.PORT}"


async def observe_port(device: Device) -> Observation:
    """Open a connection and close it again. No byte is sent, so nothing prints."""
    try:
        (await Link.to(device)).close()
    except DeviceError as error:
        return Observation.of_failure(error)
    return Observation(State.READY)


def has_jobs_under_way(device: Device) -> bool:
    """Return whether a sender has a connection to the device, or may open one at any moment."""
    is_due = Q(stage=Job.Stage.WAITING, printer__holds_jobs=False)
    return Job.objects.filter(is_due | Q(stage__in=Job.STARTED), device=device.key).exists()


def took_job_lately(device: Device) -> bool:
    """Return whether the device got a job so recently that it may still be printing."""
    recent = lately(BUSY_AFTER_JOB)
    is_ending = Q(started_at__isnull=False, seen_at__range=recent, stage=Job.Stage.PRINTED)
    is_starting = Q(stage__in=Job.STARTED, started_at__range=recent) | Q(stage=Job.Stage.SENDING)
    return (
        OutputDevice.objects.filter(key=device.key, took_job_at__range=recent).exists()
        or Job.objects.filter(is_starting | is_ending, device=device.key).exists()
    )
