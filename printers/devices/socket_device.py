"""Sends a job's bytes, unchanged, to a socket:// (port 9100) device."""

import asyncio
import socket
import threading
from contextlib import closing, suppress
from functools import cache

from printers.devices.device import Device, DeviceError, Document
from printers.devices.link import Link

# A job that fits into a device's buffers is acknowledged unread, so it gets time to refuse that.
_BUFFERED_BYTES, _REFUSAL_SECONDS = 16 * 1024**2, 0.5
# A device ends a job by closing. Some never do, so one that has every byte gets this long.
_CLOSE_SECONDS = 5
# It may still be waking up, and would drop the job if its status reports met a closed socket.
_LINGER_SECONDS = 600


async def send(device: Device, document: Document) -> None:
    """Returns once the device has taken all of it."""
    link = await Link.to(device)
    closed = asyncio.create_task(_listen(link))
    try:
        while chunk := await document.read():
            await link.send([chunk])
        await link.flush()
        if document.bytes_read < _BUFFERED_BYTES:
            await asyncio.wait([closed], timeout=_REFUSAL_SECONDS)
        # A reset before the job's end means that the device closed with bytes unread. After the
        # end it is how some devices close, and a retry would print the job again for ever.
        if closed.done() and (error := closed.result()):
            raise error
        link.end_sending()
        await asyncio.wait([closed], timeout=_CLOSE_SECONDS)
    except BaseException:
        closed.cancel()
        link.reset()
        raise
    with closing(link):
        if not closed.done():
            closed.cancel()
            asyncio.run_coroutine_threadsafe(_linger(link.duplicate()), _lasting_loop())


@cache
def _lasting_loop() -> asyncio.AbstractEventLoop:
    """Under WSGI, a request's own event loop ends with it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="lingering", daemon=True).start()
    return loop


async def _linger(connection: socket.socket) -> None:
    with connection, suppress(OSError):
        connection.setblocking(False)
        async with asyncio.timeout(_LINGER_SECONDS):
            while await asyncio.get_running_loop().sock_recv(connection, 65536):
                pass


async def _listen(link: Link) -> DeviceError | None:
    """Until the device closes. One that reports its status stops reading if nobody listens."""
    try:
        while await link.receive():
            pass
    except DeviceError as error:
        return error
    return None
