"""Sends a job's bytes, unchanged, to a socket:// (port 9100) device."""

import asyncio
import fcntl
import socket
import struct
import termios
from collections.abc import Callable
from contextlib import suppress

from django.conf import settings

from printers.devices.device import (
    CONNECT_SECONDS,
    Device,
    DeviceError,
    Document,
    connection_failure,
    stall_guard,
)

# A device ends a job by closing. Some never do, so one that has every byte gets this long.
_CLOSE_SECONDS = 5
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


async def send(device: Device, document: Document) -> None:
    """Returns once the device has taken all of it."""
    try:
        async with asyncio.timeout(CONNECT_SECONDS):
            reader, writer = await asyncio.open_connection(device.uri.host, device.uri.port)
    except OSError as error:
        raise connection_failure(error) from error
    connection = writer.get_extra_info("socket")
    # A device that reports its status would stop reading if nobody listened.
    closed = asyncio.create_task(_until_closed(reader))
    try:
        async with stall_guard() as progress:
            try:
                while chunk := await document.read():
                    if writer.is_closing():
                        raise ConnectionResetError("it closed the connection")
                    writer.write(chunk)
                    await writer.drain()
                    progress()
                await _finish(writer, closed, progress)
            except (OSError, RuntimeError) as error:  # uvloop raises the latter once closed.
                raise DeviceError(f"It broke off in the middle of a job: {error}") from error
    except BaseException:
        # An orderly close would tell the device that half a job is the whole.
        if not writer.is_closing():
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        raise
    finally:
        closed.cancel()
        writer.transport.abort()


async def _until_closed(reader: asyncio.StreamReader) -> OSError | None:
    try:
        while await reader.read(65536):
            pass
    except OSError as error:
        return error
    return None


async def _finish(
    writer: asyncio.StreamWriter, closed: asyncio.Task[OSError | None], progress: Callable[[], None]
) -> None:
    writer.write_eof()
    before = None
    while unsent := _unacknowledged(writer):
        if unsent != before:
            progress()
        before = unsent
        await asyncio.sleep(0.01)
    progress()
    await asyncio.wait([closed], timeout=min(_CLOSE_SECONDS, settings.DEVICE_TIMEOUT / 2))
    # A reset means that the device closed with bytes unread.
    if closed.done() and (error := closed.result()):
        raise error


def _unacknowledged(writer: asyncio.StreamWriter) -> int:
    connection = writer.get_extra_info("socket")
    if writer.is_closing() or connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise ConnectionResetError("it reset the connection")
    in_kernel = 0
    with suppress(OSError):  # Only Linux tells.
        (in_kernel,) = struct.unpack("i", fcntl.ioctl(connection, termios.TIOCOUTQ, bytes(4)))
    return writer.transport.get_write_buffer_size() + int(in_kernel)
