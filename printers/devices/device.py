import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Self

from printers.models import Printer
from printers.protocol.device_uri import DeviceUri
from printers.protocol.ipp import IppError
from printers.protocol.ipp_codes import Status


class DeviceError(IppError):
    """Clients get a status that makes them keep the job. Staff get the detail."""

    def __init__(self, detail: str, status: Status = Status.SERVICE_UNAVAILABLE) -> None:
        state = "busy" if status == Status.BUSY else "not available"
        super().__init__(status, f"The printer is {state}. Try again shortly.")
        self.detail = detail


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
