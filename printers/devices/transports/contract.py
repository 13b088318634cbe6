"""What every transport is given, and what it returns or raises."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

from django.conf import settings

from printers.devices.device import DeviceError, Document, TurnedAwayError
from printers.devices.link import Link
from printers.protocol.ipp import Message

# How long a device that has a whole job gets to confirm it. CUPS waits as long for a close.
_CONFIRM_SECONDS = 90
_BRIEF_CONFIRM_SECONDS = 5
_SETTLE_SECONDS = 0.1
_BRIEF_SETTLE_SECONDS = 0.015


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
    """The device has every byte, but has not confirmed the job in time.

    `late_confirmation`, if given, is a task that returns whether the device confirms the job later.
    """

    def __init__(self, detail: str, late_confirmation: "asyncio.Task[bool] | None" = None) -> None:
        super().__init__(detail)
        self.late_confirmation = late_confirmation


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
    identity: str = ""
    pages: int | None = None  # The sides printed so far, with copies.
    color_pages: int | None = None


async def _nothing() -> None:
    pass


async def _never() -> bool:
    return False


@dataclass
class OutgoingJob:
    """One attempt to send a job. The transport notes here how far the attempt has come."""

    number: int
    request: Message  # A Print-Job request with the user, the title and the options.
    document: Document
    size: int
    # Awaited once the device has taken the connection, before any byte of the document is sent.
    on_begin: Callable[[], Awaitable[None]] = _nothing
    # Returns whether the device is known to be printing or jammed, and so may confirm later.
    is_device_occupied: Callable[[], Awaitable[bool]] = _never
    is_device_proven: bool = False  # The device has just received and confirmed another job.
    needs_confirmation: bool = True

    is_beginning: bool = False  # `on_begin` is running.
    has_begun: bool = False  # `on_begin` has returned.
    is_whole: bool = False  # The last byte may have been sent.

    async def settle(self, listening: "asyncio.Task[Any]") -> None:
        """Give the device a moment to hang up, which ends the task `listening`.

        Some busy devices take a connection and drop it at once. A job sent into such a connection
        would be in doubt.
        """
        seconds = _BRIEF_SETTLE_SECONDS if self.is_device_proven else _SETTLE_SECONDS
        await asyncio.wait([listening], timeout=seconds)

    async def begin(self) -> None:
        self.is_beginning = True
        try:
            await self.on_begin()
        finally:
            self.is_beginning = False
        self.has_begun = True

    async def wait_for_confirmation(self, confirming: "asyncio.Task[Any]") -> bool:
        """Wait for the task `confirming`, and return whether it ended in time.

        The wait is extended for as long as the device is known to be printing or jammed.
        """
        seconds = settings.DEVICE_TIMEOUT or _CONFIRM_SECONDS
        if not self.needs_confirmation:
            seconds = min(seconds, _BRIEF_CONFIRM_SECONDS)
        while not (await asyncio.wait([confirming], timeout=seconds))[0]:
            if not await self.is_device_occupied():
                return False
        return True


async def send_document(link: Link, job: OutgoingJob, trailer: bytes = b"") -> None:
    """Send the document, but keep its last byte back until the device has acknowledged the rest.

    If the connection breaks before then, the device cannot have the whole job, so the job can
    safely be sent again.
    """
    while (chunk := await job.document.read()) and job.document.bytes_read < job.size:
        await link.send([chunk])
    await link.send([chunk[:-1]])
    await link.flush()
    job.is_whole = True
    await link.send([chunk[-1:] + trailer])
