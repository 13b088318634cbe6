"""A connection to a device. It waits for as long as the device is there, as a PC would."""

import asyncio
import errno
import fcntl
import hashlib
import math
import socket
import ssl
import struct
import termios
from collections.abc import Awaitable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Self, TypeVar

from django.conf import settings

from printers.devices.device import (
    Device,
    DeviceError,
    TlsError,
    TurnedAwayError,
    UnreachableError,
)
from printers.sockets import keep_alive

T = TypeVar("T")

CONNECT_SECONDS = 5
_LOOK_SECONDS = 0.5
_BUFFER_BYTES = 512 * 1024
_RESET_ON_CLOSE, _END_ON_CLOSE = struct.pack("ii", 1, 0), struct.pack("ii", 0, 0)
_ALLOW_LEGACY_SERVERS = 0x4  # OpenSSL's option for servers that lack RFC 5746's renegotiation.
_NO_TLS_REASONS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")
_OLD_TLS_ADVICE = (
    "If the device is old, enter its certificate pin, which also allows TLS 1.0 and weaker "
    "ciphers. Or update its firmware, or use ipp://."
)


class _Reader(asyncio.StreamReader):
    """Hands out what a device sent before it broke off. asyncio's own reader would drop that."""

    is_broken = False

    def set_exception(self, error: BaseException) -> None:
        self.is_broken = True
        self.feed_eof()


class Link:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._socket = writer.get_extra_info("socket")
        self._spare: socket.socket | None = None
        self._has_error = False
        writer.transport.set_write_buffer_limits(_BUFFER_BYTES)
        keep_alive(self._socket)
        # From the start, so that a device also sees a reset if this process is killed.
        self._on_close(_RESET_ON_CLOSE)

    @classmethod
    async def to(cls, device: Device, source_ports: Sequence[int] = ()) -> Self:
        """Connect, from the first of `source_ports` that this process can have, or else any."""
        tls = _tls_context(pinned=bool(device.pin)) if device.uri.uses_tls else None
        loop, reader = asyncio.get_running_loop(), _Reader()
        protocol = asyncio.StreamReaderProtocol(reader)
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                host, port = device.uri.host, device.uri.port
                if source_ports and (bound := await _connect_from(source_ports, host, port)):
                    transport, _ = await loop.create_connection(lambda: protocol, sock=bound)
                else:
                    transport, _ = await loop.create_connection(
                        lambda: protocol, host, port, ssl=tls
                    )
            if transport.is_closing():
                raise ConnectionResetError
            link = cls(reader, asyncio.StreamWriter(transport, protocol, reader, loop))
        except OSError as error:
            raise _failure_to_connect(error, uses_tls=bool(tls)) from error
        if tls and device.pin:
            certificate = link._writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
            if (found := hashlib.sha256(certificate).digest()) != device.pin:
                link.close()
                raise TlsError(f"Its certificate is not the pinned one, but {found.hex()}.")
        return link

    @property
    def is_closed(self) -> bool:
        return self._writer.is_closing()

    def expect_early_answer(self) -> None:
        """Keep the device's answer readable even if a write fails, which closes the socket."""
        if not self.is_closed and not self._writer.get_extra_info("ssl_object"):
            self._spare = self.duplicate()

    async def receive(self, most: int = 65536) -> bytes:
        try:
            data = await self._reader.read(most)
            if not data and getattr(self._reader, "is_broken", False):
                data = self._spare.recv(most, socket.MSG_DONTWAIT) if self._spare else b""
                if not data:
                    raise _broken()
        except OSError as error:
            raise _broken() from error
        return data

    async def send(self, pieces: Iterable[bytes]) -> None:
        if self.is_closed:
            raise _broken()
        self._writer.writelines(pieces)
        if self._writer.transport.get_write_buffer_size() > _BUFFER_BYTES:
            await self.patiently(self._writer.drain())

    def end_sending(self) -> None:
        self.check()
        try:
            self._writer.write_eof()
        except OSError as error:
            raise _broken() from error
        self._on_close(_END_ON_CLOSE)  # A reset could now only make the device drop a whole job.

    def check(self) -> None:
        """Raise if the device has reset the connection."""
        # The kernel reports an error only once.
        if self.is_closed or self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._has_error = True
        if self._has_error:
            raise _broken()

    async def flush(self) -> None:
        """Wait until the device has acknowledged every byte."""

        async def all_acknowledged() -> None:
            pause = 0.001
            while self._unacknowledged():  # The kernel sends no event for this.
                await asyncio.sleep(pause)
                pause = min(1.5 * pause, _LOOK_SECONDS)

        if self._unacknowledged():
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
        self._end(_END_ON_CLOSE)

    def reset(self) -> None:
        """An orderly close would tell the device that half a job is the whole."""
        self._end(_RESET_ON_CLOSE)

    def _end(self, manner: bytes) -> None:
        self._on_close(manner)
        self._writer.transport.abort()
        if self._spare:
            self._spare.close()

    def _on_close(self, manner: bytes) -> None:
        if not self.is_closed:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, manner)

    def _unacknowledged(self) -> int:
        self.check()
        in_kernel = 0
        with suppress(OSError):  # Only Linux tells.
            (in_kernel,) = struct.unpack("i", fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4)))
        return self._writer.transport.get_write_buffer_size() + int(in_kernel)


async def _connect_from(source_ports: Sequence[int], host: str, port: int) -> socket.socket | None:
    """Return a connected socket, or None if this process can have none of the source ports."""
    loop = asyncio.get_running_loop()
    addresses = await loop.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    family, *_, address = min(addresses, key=lambda each: each[0] != socket.AF_INET)
    for source_port in source_ports:
        connection = socket.socket(family)
        try:
            connection.setblocking(False)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            connection.bind(("", source_port))
            await loop.sock_connect(connection, address)
        except BaseException as error:
            connection.close()
            if isinstance(error, PermissionError):
                return None
            if getattr(error, "errno", None) not in (errno.EADDRINUSE, errno.EADDRNOTAVAIL):
                raise
        else:
            return connection
    return None


async def fingerprint_at(host: str, port: int) -> bytes:
    """Return the SHA-256 of whatever certificate a device shows."""
    try:
        _, writer = await asyncio.open_connection(host, port, ssl=_tls_context(pinned=True))
    except OSError as error:
        raise _failure_to_connect(error, uses_tls=True) from error
    certificate = writer.get_extra_info("ssl_object").getpeercert(binary_form=True)
    writer.transport.abort()
    return hashlib.sha256(certificate).digest()


async def is_trusted_at(host: str, port: int, name: str) -> bool:
    """Return whether the device can be reached by TLS with no pinned certificate."""
    try:
        context = _tls_context(pinned=False)
        _, writer = await asyncio.open_connection(host, port, ssl=context, server_hostname=name)
    except (ssl.SSLError, ConnectionResetError):
        return False
    writer.transport.abort()
    return True


@cache
def _tls_context(pinned: bool) -> ssl.SSLContext:
    """Python's own ciphers leave out RSA key exchange and SHA-1, which older devices need."""
    context = ssl.create_default_context()
    context.set_ciphers("DEFAULT:@SECLEVEL=0" if pinned else "DEFAULT")
    context.options |= _ALLOW_LEGACY_SERVERS
    if pinned:  # The fingerprint is compared instead, before a byte is sent.
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        # For a device that only knows TLS 1.0, the other choice would be no encryption at all.
        context.minimum_version = ssl.TLSVersion.MINIMUM_SUPPORTED
    return context


def _broken() -> DeviceError:
    return DeviceError("It broke off the connection.")


def _failure_to_connect(error: OSError, uses_tls: bool) -> UnreachableError:
    match error:
        case TimeoutError():
            return UnreachableError(f"It took no connection within {CONNECT_SECONDS} seconds.")
        case ConnectionRefusedError():
            return TurnedAwayError(
                "It refuses connections. Check that it is on, and the URI's port."
            )
        case ConnectionResetError() if uses_tls:
            return TurnedAwayError(f"It hangs up during the TLS handshake. {_OLD_TLS_ADVICE}")
        case ConnectionResetError():
            return TurnedAwayError("It hangs up at once.")
        case socket.gaierror():
            return UnreachableError("Its host name cannot be resolved. Check the device URI.")
        case ssl.SSLCertVerificationError():
            return TlsError(
                f"Its certificate is not trusted ({error.verify_message}). If it is self-signed, "
                "enter its SHA-256 fingerprint as the printer's certificate pin."
            )
        case ssl.SSLError() if error.reason in _NO_TLS_REASONS:
            return TlsError("It does not speak TLS on this port. Use ipp:// or another port.")
        case ssl.SSLError():
            cause = (error.reason or "no cause given").replace("_", " ").lower()
            return TlsError(f"The TLS handshake failed ({cause}). {_OLD_TLS_ADVICE}")
        case OSError(errno=errno.EHOSTUNREACH | errno.EHOSTDOWN | errno.ENETUNREACH):
            return UnreachableError("The network cannot reach it. It may be off or unplugged.")
    return UnreachableError(f"The connection failed: {str(error) or type(error).__name__}")
