"""A connection to a device. It waits for as long as the device is there, as a PC would."""

import asyncio
import fcntl
import hashlib
import math
import socket
import ssl
import struct
import termios
from collections.abc import Awaitable, Iterable
from contextlib import suppress
from functools import cache
from typing import Self, TypeVar

from django.conf import settings

from printers.devices.device import Device, DeviceError, UnreachableError
from printers.sockets import keep_alive

T = TypeVar("T")

CONNECT_SECONDS = 5
_LOOK_SECONDS = 0.5
_BUFFER_BYTES = 512 * 1024
_RESET_ON_CLOSE, _END_ON_CLOSE = struct.pack("ii", 1, 0), struct.pack("ii", 0, 0)


class Link:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._socket = writer.get_extra_info("socket")
        writer.transport.set_write_buffer_limits(_BUFFER_BYTES)
        keep_alive(self._socket)
        # From the start, so that a device also sees a reset if this process is killed.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)

    @classmethod
    async def to(cls, device: Device) -> Self:
        tls = _tls_context(pinned=bool(device.pin)) if device.uri.uses_tls else None
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                link = cls(
                    *await asyncio.open_connection(device.uri.host, device.uri.port, ssl=tls)
                )
        except OSError as error:
            raise UnreachableError(_explain(error)) from error
        if tls and device.pin:
            certificate = link._writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
            if (found := hashlib.sha256(certificate).digest()) != device.pin:
                link.close()
                raise UnreachableError(f"Its certificate is not the pinned one, but {found.hex()}.")
        return link

    @property
    def is_closed(self) -> bool:
        return self._writer.is_closing()

    async def receive(self, most: int = 65536) -> bytes:
        try:
            return await self._reader.read(most)
        except OSError as error:
            raise _broken() from error

    async def send(self, pieces: Iterable[bytes]) -> None:
        if self.is_closed:
            raise _broken()
        self._writer.writelines(pieces)
        if self._writer.transport.get_write_buffer_size() > _BUFFER_BYTES:
            await self.patiently(self._writer.drain())

    def end_sending(self) -> None:
        if self.is_closed:
            raise _broken()
        self._writer.write_eof()

    async def flush(self) -> None:
        """Wait until the device has acknowledged every byte."""

        async def all_acknowledged() -> None:
            while self._unacknowledged():  # noqa: ASYNC110  The kernel sends no event for it.
                await asyncio.sleep(0.01)

        await self.patiently(all_acknowledged())

    async def patiently(self, work: Awaitable[T]) -> T:
        """With WPRN_DEVICE_TIMEOUT, the device must go on taking bytes, however slowly."""
        task, clock = asyncio.ensure_future(work), asyncio.get_running_loop().time
        before, moved_at = None, clock()
        try:
            while not (await asyncio.wait([task], timeout=_LOOK_SECONDS))[0]:
                if before != (before := self._unacknowledged()):
                    moved_at = clock()
                elif clock() - moved_at > (settings.DEVICE_TIMEOUT or math.inf):
                    raise DeviceError(f"It did nothing for {settings.DEVICE_TIMEOUT} seconds.")
            return task.result()
        except OSError as error:
            raise _broken() from error
        finally:
            task.cancel()

    def duplicate(self) -> socket.socket:
        """The same connection, which stays open when this link is closed."""
        return socket.socket(fileno=socket.dup(self._socket.fileno()))

    def close(self) -> None:
        if not self.is_closed:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _END_ON_CLOSE)
        self.reset()

    def reset(self) -> None:
        """An orderly close would tell the device that half a job is the whole."""
        self._writer.transport.abort()

    def _unacknowledged(self) -> int:
        if self.is_closed or self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise _broken()
        in_kernel = 0
        with suppress(OSError):  # Only Linux tells.
            (in_kernel,) = struct.unpack("i", fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))
        return self._writer.transport.get_write_buffer_size() + int(in_kernel)


async def fingerprint_at(host: str, port: int) -> bytes:
    """The SHA-256 of whatever certificate a device shows."""
    _, writer = await asyncio.open_connection(host, port, ssl=_tls_context(pinned=True))
    certificate = writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
    writer.transport.abort()
    return hashlib.sha256(certificate).digest()


async def is_trusted_at(host: str, port: int, name: str) -> bool:
    try:
        context = _tls_context(pinned=False)
        _, writer = await asyncio.open_connection(host, port, ssl=context, server_hostname=name)
    except ssl.SSLCertVerificationError:
        return False
    writer.transport.abort()
    return True


@cache
def _tls_context(pinned: bool) -> ssl.SSLContext:
    context = ssl.create_default_context()
    if pinned:  # The fingerprint is compared instead, before a byte is sent.
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def _broken() -> DeviceError:
    return DeviceError("It broke off the connection.")


def _explain(error: OSError) -> str:
    match error:
        case TimeoutError():
            return f"It took no connection within {CONNECT_SECONDS} seconds."
        case ConnectionRefusedError():
            return "It refuses connections. Check that it is on, and the URI's port."
        case socket.gaierror():
            return "Its host name cannot be resolved. Check the device URI."
        case ssl.SSLCertVerificationError():
            return (
                f"Its certificate is not trusted ({error.verify_message}). If it is self-signed, "
                "enter its SHA-256 fingerprint as the printer's certificate pin."
            )
    return f"The connection failed: {error or type(error).__name__}"
