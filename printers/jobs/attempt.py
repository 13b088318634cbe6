"""Makes one attempt to send one job, and records on the job why an attempt has failed."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from functools import lru_cache
from typing import Any
from uuid import UUID

from django.db import Error
from django.db.models import Q

from drivers.storage.base import StorageError
from printers.devices import statuses, transports
from printers.devices.device import Device, DeviceError, UnreachableError
from printers.devices.transports.contract import (
    BusyError,
    NotTakenError,
    OutgoingJob,
    RefusedError,
    Report,
    SetupError,
)
from printers.driverless.sandbox import ConversionError
from printers.jobs import claims, converting, counting, documents, states, tickets
from printers.jobs.converting import PreparedJob
from printers.jobs.documents import DamagedError
from printers.jobs.notifier import ChangeNotifier
from printers.jobs.recording import record, record_doubt
from printers.jobs.states import Event, Stage
from printers.models import Job
from printers.protocol.device.uri import DeviceUri
from printers.runtime.database import commit_in_database, in_database, write_in_database

logger = logging.getLogger(__name__)

MOST_ATTEMPTS = 5
_WATCH_SECONDS = 0.25
# A device that has read nothing for this long is shown as stopped. A sender that is shutting down
# does not wait for such a device.
_STALLED_SECONDS = 20
# After one of these errors the device has printed nothing, so the attempt does not count.
_NOTHING_PRINTED_ERRORS = (UnreachableError, BusyError, SetupError, StorageError)
_DOUBT_ADVICE = (
    "If such jobs always do print on this device, turn on “Count a job as printed once it is "
    "sent” on the printer's page."
)


# Runs a coroutine as a background task of the lane.
Spawn = Callable[[Coroutine[Any, Any, None]], object]
OnStall = Callable[[bool], Awaitable[None]]  # Called with whether the device is stalled.


class SendInterruptedError(Exception):
    """This sender must stop sending the job.

    The job was cancelled, held or moved, or the sender has lost the device or is shutting down.
    """


class Attempt:
    """One attempt to send a job. It stops early if the job is cancelled, held or moved."""

    def __init__(
        self,
        job: Job,
        device: Device,
        sender_id: UUID,
        is_device_proven: bool,
        spawn: Spawn,
        prepared: PreparedJob | None,
    ) -> None:
        """Set up the attempt.

        `is_device_proven` means that the device took a job a moment ago. `prepared` is what the
        lane's last attempt converted, and is reused if it is for the same job and settings.
        """
        self.prepared = prepared if prepared and prepared.is_for(job) else None
        self._spawn = spawn
        self._job = job
        self._device = device
        self._sender_id = sender_id
        self._is_device_proven = is_device_proven
        self._outgoing: OutgoingJob | None = None

    @property
    def has_begun(self) -> bool:
        return bool(self._outgoing and self._outgoing.has_begun)

    async def send(
        self, notifier: ChangeNotifier, is_stopping: Callable[[], bool], on_stall: OnStall
    ) -> Report:
        """Send the job, and return the device's report. Record a failure on the job, and raise."""
        try:
            if not self._job.format:
                converting.require_untouched_is_allowed(self._job)
            elif not self.prepared:
                self.prepared = await self._prepare_while_wanted(notifier, is_stopping)
            return await self._send_while_wanted(notifier, is_stopping, on_stall)
        except ConversionError as error:
            await record(self._job, Event.FAIL, str(error), document_fault=error.reason)
            raise RefusedError(str(error)) from error
        except (DeviceError, StorageError, SendInterruptedError) as error:
            await self._record_failure(error)
            raise
        except Error:
            raise
        except Exception as error:
            logger.exception("Job %d could not be sent to %s", self._job.pk, self._job.device)
            fault = DeviceError("Sending failed. The server's log has the cause.")
            await self._record_failure(fault)
            raise fault from error

    async def _prepare_while_wanted(
        self, notifier: ChangeNotifier, is_stopping: Callable[[], bool]
    ) -> PreparedJob:
        """Convert the job. If that takes more than a moment, the job's state says so."""
        change = notifier.subscribe()
        preparing = asyncio.create_task(converting.prepare(self._job, self._device))
        is_noted = self._job.problem == Job.BEING_PREPARED  # A sender that died may have left this.
        try:
            while not await _finishes_soon(preparing):
                self._is_device_proven = False  # The device's last job is too long ago by now.
                if change.is_set():
                    change = notifier.subscribe()
                    if not await self._is_still_wanted():
                        raise SendInterruptedError
                if is_stopping():
                    raise SendInterruptedError
                if not is_noted:
                    is_noted = True
                    with suppress(Error):
                        await write_in_database(states.note_preparing, self._job.pk)
            return preparing.result()
        finally:
            preparing.cancel()
            await asyncio.gather(preparing, return_exceptions=True)
            if is_noted:
                with suppress(Error):
                    await write_in_database(states.clear_preparing, self._job.pk)

    async def _send_while_wanted(
        self, notifier: ChangeNotifier, is_stopping: Callable[[], bool], on_stall: OnStall
    ) -> Report:
        """Run the transport, and watch for a stalled device and for changes to the job."""
        job = self._job
        change = notifier.subscribe()
        spool = self.prepared.spool if self.prepared else None
        stored = job.document, bytes(job.document_key), job.size
        self._outgoing = outgoing = OutgoingJob(
            number=job.pk,
            request=self.prepared.request if self.prepared else tickets.ticket_of(job),
            document=spool.open() if spool else documents.open_document(*stored),
            size=spool.size if spool else job.size,
            on_begin=self._begin,
            is_device_occupied=lambda: is_occupied(job.printer_id),
            is_device_proven=self._is_device_proven,
            needs_confirmation=not job.printer.printed_once_sent,
        )
        sending = asyncio.create_task(transports.send(self._device, outgoing))
        position = 0
        progressed_at = time.monotonic()
        is_wanted = True
        was_stalled = False
        try:
            while not await _finishes_soon(sending):
                if position != outgoing.document.bytes_read:
                    position = outgoing.document.bytes_read
                    progressed_at = time.monotonic()
                if change.is_set():
                    change = notifier.subscribe()
                    is_wanted = await self._is_still_wanted()
                is_stalled = time.monotonic() - progressed_at > _STALLED_SECONDS
                if is_stalled != was_stalled:
                    was_stalled = is_stalled
                    await on_stall(is_stalled)
                is_idle = is_stalled or not outgoing.has_begun
                # The database write in `_begin` cannot be cancelled, so wait until it has ended.
                can_stop = not outgoing.is_beginning and not sending.done()
                if can_stop and (not is_wanted or (is_stopping() and is_idle)):
                    raise SendInterruptedError
            return sending.result()
        finally:
            sending.cancel()
            await asyncio.gather(sending, return_exceptions=True)

    async def _begin(self) -> None:
        """Mark the job as SENDING. The transport calls this just before it sends the job."""
        job = self._job
        outgoing = self._outgoing
        assert outgoing
        await outgoing.document.is_empty()  # Read first, so that no job begins if storage is down.
        plan = counting.plan_for(outgoing.request, outgoing.document.start, self._device)
        counted = self.prepared.count() if self.prepared else {}
        if not await commit_in_database(self._mark_as_sending, plan.fields | counted):
            raise SendInterruptedError
        if plan.is_countable and not counted:
            self._spawn(counting.start_counting(job, plan))

    def _mark_as_sending(self, fields: dict[str, Any]) -> bool:
        job = self._job
        is_unmoved = Q(printer=job.printer_id)
        return self._may_send() and states.move(job, Event.BEGIN, is_unmoved, problem="", **fields)

    def _may_send(self) -> bool:
        return claims.may_send(self._job.device, self._sender_id, self._job.printer)

    async def _is_still_wanted(self) -> bool:
        """Return whether the job should still go to this device, or True if the database fails."""

        def check() -> bool:
            row = Job.objects.filter(pk=self._job.pk, printer=self._job.printer_id)
            stage, uri = row.values_list("stage", "printer__device_uri").first() or ("", "")
            if stage != Stage.SENDING:
                return stage == Stage.WAITING and self._may_send()
            # If the printer has a new device address, the job goes there, unless the old device may
            # already have received all of the job.
            is_whole = bool(self._outgoing and self._outgoing.is_whole)
            return is_whole or output_key_of(uri) in (self._job.device, None)

        try:
            return await in_database(check)
        except Error:
            return True

    async def _record_failure(self, error: Exception) -> None:
        """Record whether the job has failed, may have printed, or is to be sent again."""
        job = self._job
        is_whole = bool(self._outgoing and self._outgoing.is_whole)
        problem = error.detail if isinstance(error, DeviceError) else str(error)
        if isinstance(error, DamagedError | RefusedError):
            await record(job, Event.FAIL, problem)
        elif not self.has_begun:
            return
        elif isinstance(error, SendInterruptedError):
            if is_whole:
                problem = f"Sending was stopped, but {job.printer} had already been sent all of it."
                await record(job, Event.LOSE_TRACK, problem)
            else:
                problem = "Sending was stopped midway. Some pages may have printed."
                await record(job, Event.RETRY, problem)
        elif isinstance(error, _NOTHING_PRINTED_ERRORS):
            await record(job, Event.RETRY)
        elif is_whole and not isinstance(error, NotTakenError):
            advice = "" if job.printer.printed_once_sent else _DOUBT_ADVICE
            await record_doubt(job, f"The whole job was sent. {problem} {advice}".strip())
        elif job.attempts + 1 < MOST_ATTEMPTS:
            await record(job, Event.RETRY, problem, attempts=job.attempts + 1)
        else:
            problem = f"The device did not accept the whole job in {MOST_ATTEMPTS} tries. {problem}"
            await record(job, Event.FAIL, problem, attempts=MOST_ATTEMPTS)


async def _finishes_soon(task: "asyncio.Task[Any]") -> bool:
    """Wait a moment for the task, and return whether it has finished."""
    done, _ = await asyncio.wait([task], timeout=_WATCH_SECONDS)
    return bool(done)


async def is_occupied(printer_id: int) -> bool:
    """Return whether the printer's device was printing or jammed when it was last polled."""
    try:
        return await in_database(statuses.is_occupied, printer_id)
    except Error:
        return False


@lru_cache(maxsize=20_000)
def output_key_of(device_uri: str) -> str | None:
    """Return the key of the URI's device, or None if the URI is not valid."""
    try:
        return DeviceUri.parse(device_uri).output_key
    except ValueError:
        return None
