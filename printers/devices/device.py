"""A device's address and login, the errors of contacting a device, and a job's document."""

import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Any, Self, cast

from printers.models import Printer
from printers.protocol.device.uri import DeviceUri
from printers.protocol.ipp import IppError
from printers.protocol.ipp.codes import Status


class DeviceError(IppError):
    """A device has failed.

    The IPP status makes clients keep their job and try again. `detail` is the cause, for staff
    only.
    """

    def __init__(self, detail: str, status: Status = Status.SERVICE_UNAVAILABLE) -> None:
        state = "busy" if status == Status.BUSY else "not available"
        super().__init__(status, f"The printer is {state}. Try again shortly.")
        self.detail = detail


class UnreachableError(DeviceError):
    """No connection could be made, so a different request would fail too."""


class TurnedAwayError(UnreachableError):
    """The device refused the connection, or hung up at once. Many devices do so while printing."""


class TlsError(UnreachableError):
    """The device answered, but this printer's settings gave no trusted TLS connection."""


@dataclass(frozen=True, slots=True)
class SnmpLogin:
    """A printer's SNMP settings. `password` is the community, except in version 3."""

    version: str = ""
    port: int | None = None
    user: str = ""
    auth: str = ""
    privacy: str = ""
    password: str = field(default="", repr=False)
    privacy_password: str = field(default="", repr=False)


@dataclass(frozen=True, slots=True)
class Device:
    """All that is needed to contact one printer's device.

    `pin` is the SHA-256 that the device's certificate must have, or empty. `alias` is the key by
    which the same device is known under another name, or empty.
    """

    printer_id: int
    uri: DeviceUri
    password: str = field(repr=False)
    pin: bytes
    snmp: SnmpLogin = field(default_factory=SnmpLogin)
    alias: str = ""

    @classmethod
    def of(cls, printer: Printer) -> Self:
        pin = bytes.fromhex(re.sub(r"[: ]", "", printer.certificate_pin))
        snmp = printer.values_of([*Printer.SNMP_OPTIONS, *Printer.SNMP_PASSWORDS])
        login = SnmpLogin(*cast(Any, snmp.values()))
        alias = printer.device_traits.get("alias", "")
        return cls(printer.pk, printer.device, printer.device_password, pin, login, alias)

    @classmethod
    def of_valid(cls, printer: Printer) -> Self | None:
        """Return None for settings that are not valid, which `update()` or SQL can store."""
        try:
            return cls.of(printer)
        except ValueError:
            return None

    @property
    def key(self) -> str:
        """Return the key of the `OutputDevice` in whose queue this device's jobs wait."""
        return self.alias or self.uri.output_key


@dataclass
class Document:
    """A job's bytes, read piece by piece from a client or from storage."""

    start: bytes
    read_more: Callable[[], Awaitable[bytes]]
    size: int | None
    bytes_read: int = 0

    @classmethod
    def of(cls, content: bytes) -> Self:
        async def nothing() -> bytes:
            return b""

        return cls(content, nothing, len(content))

    async def read(self) -> bytes:
        """Return the next chunk, or no bytes at the end."""
        chunk = self.start or await self.read_more()
        self.start = b""
        self.bytes_read += len(chunk)
        return chunk

    async def is_empty(self) -> bool:
        self.start = self.start or await self.read_more()
        return not self.start
