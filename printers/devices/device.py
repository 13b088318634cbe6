import asyncio
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Self

from django.conf import settings

from printers.models import Printer
from printers.protocol.device_uri import DeviceUri
from printers.protocol.ipp import IppError
from printers.protocol.ipp_codes import Status

CONNECT_SECONDS = 5


class DeviceError(IppError):
    """Clients get a status that makes them keep the job. Staff get the detail."""

    def __init__(self, detail: str, status: Status = Status.SERVICE_UNAVAILABLE) -> None:
        state = "busy" if status == Status.BUSY else "not available"
        super().__init__(status, f"The printer is {state}. Try again shortly.")
        self.detail = detail


def connection_failure(error: Exception) -> DeviceError:
    cause = getattr(error, "os_error", error)  # aiohttp wraps it.
    if isinstance(cause, TimeoutError):
        return DeviceError(f"It took no connection within {CONNECT_SECONDS} seconds.")
    if isinstance(cause, ConnectionRefusedError):
        return DeviceError("It refuses connections. Check that it is on, and the URI's port.")
    if isinstance(cause, socket.gaierror):
        return DeviceError("Its host name cannot be resolved. Check the device URI.")
    return DeviceError(f"The connection failed: {cause or type(cause).__name__}")


@dataclass(frozen=True, slots=True)
class Device:
    printer_id: int
    uri: DeviceUri
    password: str = field(repr=False)
    pin: bytes

    @classmethod
    def of(cls, printer: Printer) -> Self:
        pin = bytes.fromhex(re.sub(r"[: ]", "", printer.certificate_pin))
        return cls(printer.pk, printer.device, printer.device_password, pin)


@dataclass
class Document:
    """What follows a request's attributes. It arrives from the client as it is read."""

    start: bytes
    read_more: Callable[[], Awaitable[bytes]]
    size: int | None

    async def read(self) -> bytes:
        chunk, self.start = self.start, b""
        return chunk or await self.read_more()


@asynccontextmanager
async def stall_guard(seconds: float | None = None) -> AsyncIterator[Callable[[], None]]:
    """Fails the block if it does not call the yielded function often enough."""
    limit, loop = seconds or settings.DEVICE_TIMEOUT, asyncio.get_running_loop()
    last_progress = loop.time()
    timer: asyncio.TimerHandle

    def progress() -> None:
        nonlocal last_progress
        last_progress = loop.time()

    def check() -> None:
        nonlocal timer
        if loop.time() >= last_progress + limit:
            timeout.reschedule(loop.time())
        else:
            timer = loop.call_at(last_progress + limit, check)

    timer = loop.call_later(limit, check)
    try:
        async with asyncio.timeout(None) as timeout:
            yield progress
    except TimeoutError as error:
        raise DeviceError(f"Nothing moved for {limit} seconds.") from error
    finally:
        timer.cancel()
