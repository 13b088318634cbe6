"""Sends bytes to an lpd:// device at once, bypassing the queue."""

import shutil
import tempfile

from printers.devices.device import Device, Document
from printers.devices.transports import OutgoingJob
from printers.protocol.ipp import IppError, Message, opening_group, values
from printers.protocol.ipp_codes import Operation, Status, Tag
from printers.released.devices._bridge import measured, send_unqueued

LARGEST_WAITING_JOB = 1024**3
_ROOM_TO_LEAVE = 256 * 1024**2


async def send(device: Device, document: Document, number: int, user: str, title: str) -> None:
    if await document.is_empty():
        return  # Many LPD servers take a size of 0 to mean "until the connection ends".
    names = {"requesting-user-name": values(Tag.NAME, user), "job-name": values(Tag.NAME, title)}
    request = Message((1, 1), Operation.PRINT_JOB, 1, [opening_group(names)])
    async with measured(document, _check_room) as whole:
        await send_unqueued(device, OutgoingJob(number, request, whole, whole.size or 0))


def _check_room(size: int) -> None:
    if size > LARGEST_WAITING_JOB:
        raise IppError(Status.TOO_LARGE, "This printer takes jobs of up to 1 GiB.")
    if shutil.disk_usage(tempfile.gettempdir()).free < _ROOM_TO_LEAVE:
        raise IppError(Status.BUSY, "The server's disk is full. Try again shortly.")
