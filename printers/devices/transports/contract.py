"""What every transport is given, and what it returns or raises."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

from printers.devices.device import Device, DeviceError, Document, TurnedAwayError
from printers.devices.link import Link
from printers.protocol.device.identity import Identity
from printers.protocol.ipp import Message

T = TypeVar("T")


class BusyError(DeviceError):
    """The device has said that it cannot take a job now."""


class NotAcceptingError(BusyError):
    """The device accepts no jobs. Some devices say so while printing, others until staff act."""


class SetupError(DeviceError):
    """The device takes no job from this printer until staff correct a password or a path."""


class QueueRefusedError(TurnedAwayError):
    """An LPD device refuses its queue's name. The name is wrong, or the device is busy."""


class NotTakenError(DeviceError):
    """The device has not taken this job, but another try may work."""


class RefusedError(DeviceError):
    """The device will never take this job."""


class UnconfirmedError(DeviceError):
    """The device has every byte, but has not confirmed the job."""


def hung_up() -> TurnedAwayError:
    return TurnedAwayError("The device hangs up at once. It may be busy.")


class Progress(Enum):
    """What a device says of a job that it has taken."""

    QUEUED = auto()
    HELD = auto()  # The job waits until someone releases it at the device, perhaps with a PIN.
    PRINTING = auto()
    STOPPED = auto()
    DONE = auto()
    DONE_WITH_ERRORS = auto()
    CANCELED = auto()
    ABORTED = auto()
    FORGOTTEN = auto()  # The device knows no job of this number.
    UNTOLD = auto()  # The device does not report on jobs.


class Report(NamedTuple):
    """What a device says about one job."""

    progress: Progress
    number: int | None = None  # The device's own number for the job.
    message: str = ""
    # Tells apart two jobs with the same number. A device counts from 1 again after a restart.
    identity: Identity = {}
    pages: int | None = None  # The sides printed so far, with copies.
    color_pages: int | None = None


class OutgoingJob(NamedTuple):
    number: int
    request: Message  # A Print-Job request with the user, the title and the options.
    document: Document
    size: int
    # How long the device gets to hang up. Some busy devices take a connection and drop it at once,
    # and a job that was sent into such a connection would be in doubt.
    settle_seconds: float
    # Whether to make sure that the device reads what its network card has acknowledged.
    may_be_unread: bool


class Transfer(ABC):
    """One job on one connection. Await `connect`, `send` and `confirmation`, and then `end`.

    A plain `DeviceError` means that the connection broke. `is_whole` then tells whether the device
    may have the whole job. Each subclass of `DeviceError` gives a more exact cause.
    """

    def __init__(self, job: OutgoingJob, device: Device) -> None:
        self.is_whole = False  # The last byte may have been sent.
        self._job = job
        self._device = device
        self._link: Link | None = None
        self._listening: asyncio.Task[Any] | None = None  # It ends when the device has answered.
        self._settled_at = 0.0

    @abstractmethod
    async def connect(self) -> None:
        """Get the device to take a connection. Nothing can print yet."""

    @abstractmethod
    async def send(self) -> None: ...

    @abstractmethod
    async def confirmation(self) -> Report:
        """Wait, without a limit, until the device says that it has received the job."""

    def end(self, *, in_good_order: bool) -> None:
        """Close the connection. A reset tells the device to drop what it has not printed."""
        if self._listening and not self._listening.cancel() and not self._listening.cancelled():
            self._listening.exception()  # Otherwise asyncio would log it as overlooked.
        if self._link:
            (self._link.close if in_good_order else self._link.reset)()

    @property
    def link(self) -> Link:
        assert self._link
        return self._link

    @property
    def stalled_seconds(self) -> float:
        return self._link.stalled_seconds if self._link else 0

    async def settle(self) -> None:
        """Wait until the device has had its moment to hang up, and raise if it has."""
        if self._listening and (left := self._settled_at - time.monotonic()) > 0:
            await asyncio.wait([self._listening], timeout=left)
        if self.link.is_closed:
            raise hung_up()

    def _listen(self, reading: Coroutine[Any, Any, T]) -> "asyncio.Task[T]":
        self._listening = task = asyncio.create_task(reading)
        self._settled_at = time.monotonic() + self._job.settle_seconds
        return task

    async def _send_document(self, trailer: bytes = b"") -> None:
        """Send the document, but its last byte only once the device has acknowledged the rest.

        If the connection breaks before then, the device cannot have the whole job, so the job can
        safely be sent again.
        """
        document = self._job.document
        while (chunk := await document.read()) and document.bytes_read < self._job.size:
            await self.link.send(chunk)
        await self.link.send(memoryview(chunk)[:-1])
        await self.link.flush()
        self.is_whole = True
        await self.link.send(chunk[-1:] + trailer)
