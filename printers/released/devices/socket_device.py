"""Sends bytes to a socket:// device at once, bypassing the queue."""

from printers.devices.device import Device, Document
from printers.devices.transports import OutgoingJob
from printers.protocol.ipp import Message
from printers.protocol.ipp_codes import Operation
from printers.released.devices._bridge import measured, send_unqueued


async def send(device: Device, document: Document) -> None:
    async with measured(document) as whole:
        request = Message((1, 1), Operation.PRINT_JOB, 1)
        await send_unqueued(device, OutgoingJob(0, request, whole, whole.size or 0))
