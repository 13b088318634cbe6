"""A TCP or TLS connection to a device.

Like a PC, a link waits for a slow device for as long as the device stays connected, unless
WPRN_DEVICE_TIMEOUT sets a limit.

A link writes only as much as the device has room for. If more were left with the kernel, the kernel
would ask the device for room at ever longer intervals, and so learn of a restart two minutes late.
With nothing left to send, the kernel sends keep-alive probes, whose interval we choose.
"""

import asyncio
import errno
import hashlib
import math
import socket
import ssl
import struct
import time
from collections.abc import Awaitable, Callable, Sequence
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
from printers.runtime.sockets import Flow, keep_alive

T = TypeVar("T")

CONNECT_SECONDS = 5
# The kernel sends no event for an acknowledgement, so a link looks, with these pauses in between.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.001, 0.1
_UNANSWERED_SECONDS = 15  # A device that acknowledges nothing for this long has lost its power.
_MOST_IN_FLIGHT = 4 * 1024**2
_TLS_BYTES = 128  # More than TLS adds to a record, which holds up to 16 KiB.
# The values of SO_LINGER with which closing a socket sends a reset, or an orderly end.
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_END_ON_CLOSE = struct.pack("ii", 0, 0)
_ALLOW_LEGACY_SERVERS = 0x4  # OpenSSL's option for servers that lack RFC 5746's renegotiation.
_NO_TLS_REASONS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "PACKET_LENGTH_TOO_LONG")
_OLD_TLS_ADVICE = (
    "If the device is old, enter its certificate pin, which also allows TLS 1.0 and weaker "
    "ciphers. Or update its firmware, or use ipp://."
)


class _Reader(asyncio.StreamReader):
    """Keeps the bytes that a device sent before a reset. asyncio's own reader drops them."""

    is_broken = False

    def set_exception(self, error: BaseException) -> None:
        self.is_broken = True
        self.feed_eof()


class _Borrowed(socket.socket):
    """A socket that a transport owns and closes. The transport's own view of it is slow to use."""

    def __del__(self) -> None:
        self.detach()


class Link:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer
        self._socket = _Borrowed(fileno=writer.get_extra_info("socket").fileno())
        self._spare: socket.socket | None = None
        self._has_error = False
        self._uses_tls = bool(writer.get_extra_info("ssl_object"))
        self._waiting_since: float | None = None
        keep_alive(self._socket, after=1, every=3)
        # Set this from the start, so that the device also sees a reset if this process is killed in
        # the middle of a job.
        self._set_linger(_RESET_ON_CLOSE)

    @classmethod
    async def to(cls, device: Device, source_ports: Sequence[int] = ()) -> Self:
        """Connect from the first of `source_ports` that is available, or else from any port."""
        tls = _tls_context(pinned=bool(device.pin)) if device.uri.uses_tls else None
        loop = asyncio.get_running_loop()
        reader = _Reader()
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
                raise TlsError(
                    "The device's certificate is not the pinned one. If it was renewed, enter "
                    f"its new fingerprint as the printer's certificate pin: {found.hex()}."
                )
        return link

    @property
    def is_closed(self) -> bool:
        return self._writer.is_closing()

    @property
    def stalled_seconds(self) -> float:
        """Return how long the link has been waiting for the device to acknowledge another byte."""
        return time.monotonic() - self._waiting_since if self._waiting_since else 0

    def expect_early_answer(self) -> None:
        """Keep the device's answer readable even if a write fails, which closes the socket."""
        if not self.is_closed and not self._uses_tls:
            self._spare = socket.socket(fileno=socket.dup(self._socket.fileno()))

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

    async def send(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            room = await self._wait_until(self._room)
            self._writer.write(rest[:room])
            rest = rest[room:]

    def _room(self, flow: Flow) -> int:
        room = min(flow.window, _MOST_IN_FLIGHT) - flow.unacknowledged
        return max(room - room // 128 - _TLS_BYTES if self._uses_tls else room, 0)

    def end_sending(self) -> None:
        """Close our side of the connection, which tells the device that the job is complete."""
        self.check()
        try:
            self._writer.write_eof()
        except OSError as error:
            raise _broken() from error
        # From here on, a reset could only make the device drop a complete job.
        self._set_linger(_END_ON_CLOSE)

    def check(self) -> None:
        """Raise if the device has reset the connection."""
        # The kernel reports an error only once.
        if self.is_closed or self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            self._has_error = True
        if self._has_error:
            raise _broken()

    async def flush(self) -> None:
        """Wait until the device has acknowledged every byte."""
        await self._wait_until(lambda flow: not flow.unacknowledged)

    async def patiently(self, work: Awaitable[T]) -> T:
        """Await the device's answer, which `work` reads. The wait counts as a stall."""
        self._waiting_since = time.monotonic()
        try:
            async with asyncio.timeout(settings.DEVICE_TIMEOUT):
                return await work
        except TimeoutError:
            raise _stalled() from None
        finally:
            self._waiting_since = None

    async def _wait_until(self, condition: Callable[[Flow], T]) -> T:
        """Wait until the condition gives something true, and return that."""
        pause, before = 0.0, None
        try:
            while not (result := condition(flow := self._flow())):
                if flow.unacknowledged != before:
                    self._waiting_since, before = time.monotonic(), flow.unacknowledged
                if flow.unanswered_seconds > _UNANSWERED_SECONDS:
                    raise DeviceError("The device stopped answering in the middle of the job.")
                if self.stalled_seconds > (settings.DEVICE_TIMEOUT or math.inf):
                    raise _stalled()
                await asyncio.sleep(pause)
                pause = min(max(1.5 * pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)
            return result
        finally:
            self._waiting_since = None

    def close(self) -> None:
        self._end(_END_ON_CLOSE)

    def reset(self) -> None:
        """Abort the connection. After an orderly close, the device would print half a job."""
        self._end(_RESET_ON_CLOSE)

    def _end(self, linger: bytes) -> None:
        self._set_linger(linger)
        self._writer.transport.abort()
        if self._spare:
            self._spare.close()

    def _set_linger(self, linger: bytes) -> None:
        if not self.is_closed:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)

    def _flow(self) -> Flow:
        self.check()
        flow = Flow.of(self._socket)
        unwritten = self._writer.transport.get_write_buffer_size()
        return flow._replace(unacknowledged=flow.unacknowledged + unwritten) if unwritten else flow


async def _connect_from(source_ports: Sequence[int], host: str, port: int) -> socket.socket | None:
    """Return a connected socket, or None if this process can bind none of the source ports."""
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
    """Return a TLS context that older devices can use.

    Python's default ciphers leave out RSA key exchange and SHA-1, which those devices need.
    """
    context = ssl.create_default_context()
    context.set_ciphers("DEFAULT:@SECLEVEL=0" if pinned else "DEFAULT")
    context.options |= _ALLOW_LEGACY_SERVERS
    if pinned:  # The fingerprint is compared instead, before a byte is sent.
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        # For a device that only knows TLS 1.0, the other choice would be no encryption at all.
        context.minimum_version = ssl.TLSVersion.MINIMUM_SUPPORTED
    return context


def _broken() -> DeviceError:
    return DeviceError("The device broke off the connection.")


def _stalled() -> DeviceError:
    return DeviceError(f"The device stalled for {settings.DEVICE_TIMEOUT} seconds.")


def _failure_to_connect(error: OSError, uses_tls: bool) -> UnreachableError:
    match error:
        case TimeoutError():
            return UnreachableError(
                f"The device did not answer in {CONNECT_SECONDS} seconds. "
                "Check its address, and that it is on."
            )
        case ConnectionRefusedError():
            return TurnedAwayError(
                "The device refuses connections. Check the port in its address, and that it is on."
            )
        case ConnectionResetError() if uses_tls:
            return TurnedAwayError(
                f"The device hangs up during the TLS handshake. {_OLD_TLS_ADVICE}"
            )
        case ConnectionResetError():
            return TurnedAwayError("The device hangs up at once. It may be busy.")
        case socket.gaierror():
            return UnreachableError("The device's host name is not in DNS. Check its address.")
        case ssl.SSLCertVerificationError():
            return TlsError(
                f"The device's certificate is not trusted ({error.verify_message}). If it is "
                "self-signed, enter its SHA-256 fingerprint as the printer's certificate pin."
            )
        case ssl.SSLError() if error.reason in _NO_TLS_REASONS:
            return TlsError("The device has no TLS on this port. Use ipp:// or another port.")
        case ssl.SSLError():
            cause = (error.reason or "no cause given").replace("_", " ").lower()
            return TlsError(f"The TLS handshake failed ({cause}). {_OLD_TLS_ADVICE}")
        case OSError(errno=errno.EHOSTUNREACH | errno.EHOSTDOWN | errno.ENETUNREACH):
            return UnreachableError("The device cannot be reached. It may be off or unplugged.")
    cause = str(error) or type(error).__name__
    return UnreachableError(f"The connection to the device failed: {cause}")
