"""Keeps each device's state. IPP devices are polled here; for others, see `snmp_status`."""

import asyncio
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.db import Error, IntegrityError
from django.db.models import F, Q
from django.utils import timezone

from printers.background import skipping_bad_row
from printers.database import write_in_database
from printers.devices import transports
from printers.devices.device import Device, DeviceError, TurnedAwayError
from printers.devices.link import Link
from printers.models import DeviceStatus, Job, OutputDevice, Printer
from printers.protocol.ipp import clipped
from printers.protocol.ipp_codes import PrinterState
from printers.protocol.ipp_printer import capabilities_of, supplies_of

POLL_INTERVAL = timedelta(seconds=60)
# A device that refuses connections this soon after a job is taken to be printing that job.
BUSY_AFTER_JOB = timedelta(seconds=90)
RAW = Q(device_uri__startswith="socket:") | Q(device_uri__startswith="lpd:")
_AT_ONCE = 100
_PATIENCE_SECONDS = 10
_KEYWORD = re.compile(r"[a-z0-9._-]{1,255}")
STATES: dict[int | None, DeviceStatus.State] = {
    PrinterState.IDLE.value: DeviceStatus.State.READY,
    PrinterState.PROCESSING.value: DeviceStatus.State.PRINTING,
    PrinterState.STOPPED.value: DeviceStatus.State.STOPPED,
}


class Poller:
    def __init__(self) -> None:
        self._running: dict[int, asyncio.Task[None]] = {}

    async def keep_polling(self, seconds: float) -> None:
        """Poll what is due for this long. Polls under way carry on into the next call."""
        due = await write_in_database(_due, set(self._running))
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds  # A slow database must not use the time up.
        while loop.time() < deadline:
            while due and len(self._running) < _AT_ONCE:
                device = due.pop(0)
                self._running[device.printer_id] = asyncio.create_task(_poll_or_skip(device))
            await asyncio.sleep(0.1 if due else deadline - loop.time())
            for printer_id in [key for key, task in self._running.items() if task.done()]:
                self._running.pop(printer_id).result()


def _due(running: set[int]) -> list[Device]:
    printers = (
        Printer.objects.exclude(RAW)
        .exclude(status__checked_at__gt=timezone.now() - POLL_INTERVAL)
        .exclude(pk__in=running)
        .order_by(F("status__checked_at").asc(nulls_first=True))
    )
    return readable_devices(printers[: 5 * _AT_ONCE])


def readable_devices(printers: Iterable[Printer]) -> list[Device]:
    """Return the printers' devices. A printer with invalid settings is skipped, and shown as off.

    Validation keeps such rows out, but `update()` and SQL do not validate.
    """
    devices = []
    for printer in printers:
        with skipping_bad_row(printer):
            try:
                devices.append(Device.of(printer))
            except ValueError as error:
                _record_fault(printer.pk, f"Its settings are not valid. {error}")
                raise
    return devices


async def _poll_or_skip(device: Device) -> None:
    with skipping_bad_row(device.uri):
        try:
            await poll(device)
        except Error:
            raise
        except Exception:
            # Without a record the device would stay due, and be asked again every second.
            problem = "Its answer could not be read. The server's log has the cause."
            await write_in_database(record_contact, device, problem)
            raise


def _record_fault(printer_id: int, problem: str) -> None:
    fields = {"state": DeviceStatus.State.OFF, "problem": problem, "checked_at": timezone.now()}
    DeviceStatus.objects.update_or_create(fields, printer_id=printer_id)


async def poll(device: Device) -> None:
    try:
        asking = transports.describe(device, "all", "media-col-database")
        _, described = await asyncio.wait_for(asking, _PATIENCE_SECONDS)
    except DeviceError as error:
        return await write_in_database(_record_failure, device, error)
    except TimeoutError:
        problem = f"It gave no answer within {_PATIENCE_SECONDS} seconds."
        return await write_in_database(record_contact, device, problem)
    reasons = list(filter(_KEYWORD.fullmatch, described.texts("printer-state-reasons")[:32]))
    supplies = supplies_of(described)
    await write_in_database(
        _record,
        device,
        state=STATES.get(described.number("printer-state"), DeviceStatus.State.READY),
        reasons=[reason for reason in reasons if reason != "none"],
        message=clipped(described.text("printer-state-message"), 255),
        problem="",
        supplies=supplies,
        is_low=DeviceStatus.runs_low(supplies, reasons),
        is_accepting=described.number("printer-is-accepting-jobs") != 0,
        encoded_capabilities=DeviceStatus.encode(capabilities_of(described)),
    )


async def knock(device: Device) -> None:
    """Note whether it takes a connection. One that carries no byte prints nothing."""
    try:
        (await Link.to(device)).close()
    except DeviceError as error:
        return await write_in_database(_record_failure, device, error)
    return await write_in_database(_record_connection, device)


def _record_connection(device: Device) -> None:
    """A device that takes a connection may still be refusing the jobs that wait for it."""
    faults = OutputDevice.objects.filter(condition=OutputDevice.Condition.ERROR)
    fault = faults.filter(key=device.uri.output_key).first()
    record_contact(device, fault.problem if fault else "")


def is_busy_with_our_job(device: Device) -> bool:
    """Return whether the device is receiving or printing a job from this site just now."""
    key = device.uri.output_key
    is_recent = Q(stage__in=Job.STARTED, started_at__gt=timezone.now() - BUSY_AFTER_JOB)
    return (
        Job.objects.filter(Q(stage=Job.Stage.SENDING) | is_recent, device=key).exists()
        or OutputDevice.objects.filter(key=key, condition=OutputDevice.Condition.BUSY).exists()
    )


def _record_failure(device: Device, error: DeviceError) -> None:
    if isinstance(error, TurnedAwayError) and is_busy_with_our_job(device):
        if not DeviceStatus.objects.filter(pk=device.printer_id, problem="").exists():
            record_contact(device, "")
        DeviceStatus.objects.filter(pk=device.printer_id).update(checked_at=timezone.now())
    else:
        record_contact(device, error.detail)


def record_contact(device: Device, problem: str) -> None:
    """Note whether the device answered. Its last known supplies and capabilities stay."""
    by_snmp = DeviceStatus.objects.filter(printer=device.printer_id, is_by_snmp=True, problem="")
    if not problem and by_snmp.exists():
        return  # SNMP says more. A jammed device takes jobs, too.
    state = DeviceStatus.State.OFF if problem else DeviceStatus.State.READY
    reasons = ["offline-report"] if problem else []
    said = {"reasons": reasons, "message": "", "problem": clipped(problem, 500)}
    # A CUPS client would not even try while it is told that no job is accepted.
    _record(device, state=state, is_accepting=True, **said)


def _record(device: Device, **fields: Any) -> None:
    printer = Printer.objects.filter(pk=device.printer_id).first()
    if printer and Device.of(printer) == device:  # Staff may have changed it meanwhile.
        with suppress(IntegrityError):  # Or be deleting it now.
            fields["checked_at"] = timezone.now()
            DeviceStatus.objects.update_or_create(fields, printer=printer)
