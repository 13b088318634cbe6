"""Identify-Printer (PWG 5100.13), by which a person finds out which printer they have chosen."""

from datetime import timedelta

from django.db.models import Q, QuerySet
from django.utils import timezone

from printers.devices import transports
from printers.devices.device import Device
from printers.models import Printer
from printers.protocol.ipp import Message
from printers.protocol.ipp.requests import respond
from printers.runtime.database import write_in_database

# A rate limit, so that nobody can keep a device beeping or the database writing.
_SHORTEST_INTERVAL = timedelta(seconds=5)


async def identify(request: Message, device: Device, device_actions: list[str]) -> Message:
    """Record the request for the printer's page, and make the device flash or beep if it can."""
    now = timezone.now()
    is_due = Q(identified_at=None) | Q(identified_at__lt=now - _SHORTEST_INTERVAL)
    # Bypass `Printer.objects.update`, which would make every web process reload the printer.
    row: QuerySet[Printer] = QuerySet(Printer).filter(is_due, pk=device.printer_id)
    if await write_in_database(row.update, identified_at=now) and device_actions:
        asked = request.operation_group.texts("identify-actions")
        await transports.identify(device, [each for each in asked if each in device_actions])
    return respond(request)
