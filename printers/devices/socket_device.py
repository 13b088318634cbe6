"""Sends a job's bytes, unchanged, to a socket:// (port 9100) device."""

import asyncio
from contextlib import closing, suppress

from printers.devices.device import Device, DeviceError, Document
from printers.devices.link import Link

# A device ends a job by closing. Some never do, so one that has every byte gets this long.
_CLOSE_SECONDS = 5
# It may still be waking up, and would drop the job if its status reports met a closed socket.
_LINGER_SECONDS = 600

_lingering: set[asyncio.Task[None]] = set()  # The event loop keeps no task alive.


async def send(device: Device, document: Document) -> None:
    """Returns once the device has taken all of it."""
    link = await Link.to(device)
    closed = asyncio.create_task(_listen(link))
    try:
        while chunk := await document.read():
            await link.send([chunk])
        link.end_sending()
        await link.flush()
        await asyncio.wait([closed], timeout=_CLOSE_SECONDS)
        # A reset means that the device closed with bytes unread.
        if closed.done() and (error := closed.result()):
            raise error
    except BaseException:
        closed.cancel()
        link.reset()
        raise
    lingering = asyncio.create_task(_linger(link, closed))
    _lingering.add(lingering)
    lingering.add_done_callback(_lingering.discard)


async def _linger(link: Link, closed: asyncio.Task[DeviceError | None]) -> None:
    with closing(link), suppress(TimeoutError):
        await asyncio.wait_for(closed, _LINGER_SECONDS)


async def _listen(link: Link) -> DeviceError | None:
    """Until the device closes. One that reports its status stops reading if nobody listens."""
    try:
        while await link.receive():
            pass
    except DeviceError as error:
        return error
    return None
