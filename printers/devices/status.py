"""Keeps each device's state: IPP devices are polled, and socket ones judged by their last job."""

import asyncio
import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

from django.db import IntegrityError
from django.db.models import F
from django.utils import timezone

from printers.database import in_database
from printers.devices import ipp_device
from printers.devices.device import Device, DeviceError
from printers.models import DeviceStatus, Printer
from printers.protocol.ipp import Group, Message, clipped, opening_group, values
from printers.protocol.ipp_codes import GroupTag, Operation, PrinterState, Status, Tag, is_success
from printers.protocol.ipp_printer import capabilities_of, supplies_of

POLL_INTERVAL = timedelta(seconds=60)
_AT_ONCE = 100
_PATIENCE_SECONDS = 10
_KEYWORD = re.compile(r"[a-z0-9._-]{1,255}")
_STATES = {
    PrinterState.PROCESSING.value: DeviceStatus.State.PRINTING,
    PrinterState.STOPPED.value: DeviceStatus.State.STOPPED,
}


class Poller:
    def __init__(self) -> None:
        self._running: dict[int, asyncio.Task[None]] = {}

    async def keep_polling(self, seconds: float) -> None:
        """Poll what is due for this long. Polls under way carry on into the next call."""
        loop = asyncio.get_running_loop()
        deadline = loop.time() + seconds
        due = await in_database(_due, set(self._running))
        while loop.time() < deadline:
            while due and len(self._running) < _AT_ONCE:
                device = due.pop(0)
                self._running[device.printer_id] = asyncio.create_task(poll(device))
            await asyncio.sleep(0.1 if due else deadline - loop.time())
            for printer_id in [key for key, task in self._running.items() if task.done()]:
                self._running.pop(printer_id).result()


def _due(running: set[int]) -> list[Device]:
    printers = (
        Printer.objects.exclude(device_uri__startswith="socket:")
        .exclude(status__checked_at__gt=timezone.now() - POLL_INTERVAL)
        .exclude(pk__in=running)
        .order_by(F("status__checked_at").asc(nulls_first=True))
    )
    return [Device.of(printer) for printer in printers[: 5 * _AT_ONCE]]


async def poll(device: Device) -> None:
    try:
        described = await asyncio.wait_for(_ask(device), _PATIENCE_SECONDS)
    except DeviceError as error:
        return await in_database(record_contact, device, error.detail)
    except TimeoutError:
        problem = f"It gave no answer within {_PATIENCE_SECONDS} seconds."
        return await in_database(record_contact, device, problem)
    state = _STATES.get(described.number("printer-state") or 0, DeviceStatus.State.READY)
    reasons = filter(_KEYWORD.fullmatch, described.texts("printer-state-reasons")[:32])
    await in_database(
        _record,
        device,
        state=state,
        reasons=[reason for reason in reasons if reason != "none"],
        message=clipped(described.text("printer-state-message"), 255),
        problem="",
        supplies=supplies_of(described),
        encoded_capabilities=DeviceStatus.encode(capabilities_of(described)),
    )


async def _ask(device: Device) -> Group:
    question = opening_group(
        {
            "printer-uri": values(Tag.URI, device.uri.ipp_uri),
            "requested-attributes": values(Tag.KEYWORD, "all", "media-col-database"),
        }
    )
    for version in ((2, 0), (1, 1)):
        request = Message(version, Operation.GET_PRINTER_ATTRIBUTES, 1, [question])
        answer = await ipp_device.call(device, request)
        if answer.code not in (Status.VERSION_NOT_SUPPORTED, Status.BAD_REQUEST):
            break
    if not is_success(answer.code):
        note = clipped(answer.operation_group.text("status-message"), 255)
        raise DeviceError(f"It answered with IPP status 0x{answer.code:04x}. {note}".strip())
    return answer.group(GroupTag.PRINTER)


def record_contact(device: Device, problem: str) -> None:
    """Note whether the device answered. Its last known supplies and capabilities stay."""
    state = DeviceStatus.State.OFF if problem else DeviceStatus.State.READY
    reasons = ["offline-report"] if problem else []
    _record(device, state=state, reasons=reasons, message="", problem=clipped(problem, 500))


def _record(device: Device, **fields: Any) -> None:
    printer = Printer.objects.filter(pk=device.printer_id).first()
    if printer and Device.of(printer) == device:  # Staff may have changed it meanwhile.
        with suppress(IntegrityError):  # Or be deleting it now.
            fields["checked_at"] = timezone.now()
            DeviceStatus.objects.update_or_create(fields, printer=printer)
