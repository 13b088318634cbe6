"""One attempt to send one job, and the verdict on it."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import lru_cache
from typing import Any
from uuid import UUID

from django.db import Error
from django.db.models import Q

from drivers.storage import StorageError
from printers.conversion import ConversionError
from printers.database import commit_in_database, in_database
from printers.devices import state, transports
from printers.devices.device import Device, DeviceError, UnreachableError
from printers.devices.transports import (
    BusyError,
    NotTakenError,
    OutgoingJob,
    RefusedError,
    Report,
    SetupError,
)
from printers.jobs import _claims, _converting, _counting, _documents, _states, _tickets
from printers.jobs._converting import Prepared
from printers.jobs._documents import DamagedError
from printers.jobs._news import News
from printers.jobs._recording import record, record_doubt
from printers.jobs._states import Event, Stage
from printers.models import Job
from printers.protocol.device_uri import DeviceUri

logger = logging.getLogger(__name__)

MOST_ATTEMPTS = 5
_WATCH_SECONDS = 0.25
# A device that has read nothing for this long is shown as stopped, and a sender that is told to
# stop gives it up.
_STALLED_SECONDS = 20
# After one of these the device has printed nothing, so the attempt does not count.
_HARMLESS = (UnreachableError, BusyError, SetupError, StorageError)
_DOUBT_ADVICE = (
    "If this device's jobs always print all the same, turn on “Count a job as printed once it is "
    "sent” on the printer's page."
)


RunAside = Callable[[Coroutine[Any, Any, None]], object]
OnStall = Callable[[bool], Awaitable[None]]  # It is told whether the device is stalled.


class WithdrawnError(Exception):
    """The job is no longer this sender's to send: it was canceled, held or moved, for example."""


class Attempt:
    def __init__(
        self,
        job: Job,
        device: Device,
        sender_id: UUID,
        is_device_proven: bool,
        run_aside: RunAside,
        prepared: Prepared | None,
    ) -> None:
        """`prepared` is what the lane's last attempt has converted, which may fit this one."""
        self.prepared = prepared if prepared and prepared.fits(job) else None
        self._run_aside = run_aside
        self._job, self._device, self._sender_id = job, device, sender_id
        self._is_device_proven = is_device_proven
        self._outgoing: OutgoingJob | None = None

    @property
    def has_begun(self) -> bool:
        return bool(self._outgoing and self._outgoing.has_begun)

    async def send(self, news: News, is_stopping: Callable[[], bool], on_stall: OnStall) -> Report:
        """Return the device's report. A failure is recorded on the job, and then raised."""
        try:
            if self._job.format and not self.prepared:
                self.prepared = await self._prepare_while_wanted(news, is_stopping)
            return await self._send_while_wanted(news, is_stopping, on_stall)
        except ConversionError as error:
            await record(self._job, Event.FAIL, str(error), document_fault=error.reason)
            raise RefusedError(str(error)) from error
        except (DeviceError, StorageError, WithdrawnError) as error:
            await self._record_failure(error)
            raise
        except Error:
            raise
        except Exception as error:
            logger.exception("Job %d could not be sent", self._job.pk)
            fault = DeviceError("Sending failed. The server's log has the cause.")
            await self._record_failure(fault)
            raise fault from error

    async def _prepare_while_wanted(self, news: News, is_stopping: Callable[[], bool]) -> Prepared:
        change = news.subscribe()
        preparing = asyncio.create_task(_converting.prepare(self._job, self._device))
        try:
            while not (await asyncio.wait([preparing], timeout=_WATCH_SECONDS))[0]:
                self._is_device_proven = False  # Its last job is no longer a moment ago.
                if change.is_set():
                    change = news.subscribe()
                    if not await self._is_still_wanted():
                        raise WithdrawnError
                if is_stopping():
                    raise WithdrawnError
            return preparing.result()
        finally:
            preparing.cancel()
            await asyncio.gather(preparing, return_exceptions=True)

    async def _send_while_wanted(
        self, news: News, is_stopping: Callable[[], bool], on_stall: OnStall
    ) -> Report:
        job, change = self._job, news.subscribe()
        spool = self.prepared.spool if self.prepared else None
        stored = job.document, bytes(job.document_key), job.size
        self._outgoing = outgoing = OutgoingJob(
            number=job.pk,
            request=self.prepared.request if self.prepared else _tickets.ticket_of(job),
            document=spool.open() if spool else _documents.open_document(*stored),
            size=spool.size if spool else job.size,
            on_begin=self._begin,
            is_device_occupied=lambda: is_occupied(job.printer_id),
            is_device_proven=self._is_device_proven,
            needs_confirmation=not job.printer.printed_once_sent,
        )
        sending = asyncio.create_task(transports.send(self._device, outgoing))
        position, moved_at, is_wanted, was_stalled = 0, time.monotonic(), True, False
        try:
            while not (await asyncio.wait([sending], timeout=_WATCH_SECONDS))[0]:
                if position != outgoing.document.bytes_read:
                    position, moved_at = outgoing.document.bytes_read, time.monotonic()
                if change.is_set():
                    change, is_wanted = news.subscribe(), await self._is_still_wanted()
                is_stalled = time.monotonic() - moved_at > _STALLED_SECONDS
                if is_stalled != was_stalled:
                    await on_stall(was_stalled := is_stalled)
                is_idle = is_stalled or not outgoing.has_begun
                # The write that begins a job cannot be called back, so it must be seen through.
                can_stop = not outgoing.is_beginning and not sending.done()
                if can_stop and (not is_wanted or (is_stopping() and is_idle)):
                    raise WithdrawnError
            return sending.result()
        finally:
            sending.cancel()
            await asyncio.gather(sending, return_exceptions=True)

    async def _begin(self) -> None:
        job, outgoing = self._job, self._outgoing
        assert outgoing
        await outgoing.document.is_empty()  # If storage is down, nothing is begun.
        plan = _counting.plan_for(outgoing.request, outgoing.document.start, self._device)
        counted = self.prepared.count() if self.prepared else {}
        if not await commit_in_database(self._mark_as_sending, plan.fields | counted):
            raise WithdrawnError
        if plan.is_countable and not counted:
            self._run_aside(_counting.count_beside_printing(job, plan))

    def _mark_as_sending(self, fields: dict[str, Any]) -> bool:
        job, is_unmoved = self._job, Q(printer=self._job.printer_id)
        return self._may_send() and _states.move(job, Event.BEGIN, is_unmoved, problem="", **fields)

    def _may_send(self) -> bool:
        return _claims.may_send(self._job.device, self._sender_id, self._job.printer)

    async def _is_still_wanted(self) -> bool:
        def look() -> bool:
            row = Job.objects.filter(pk=self._job.pk, printer=self._job.printer_id)
            stage, uri = row.values_list("stage", "printer__device_uri").first() or ("", "")
            if stage != Stage.SENDING:
                return stage == Stage.WAITING and self._may_send()
            # A job follows its printer to a new address, unless the old device may have it all.
            is_whole = bool(self._outgoing and self._outgoing.is_whole)
            return is_whole or output_key_of(uri) in (self._job.device, None)

        try:
            return await in_database(look)
        except Error:
            return True

    async def _record_failure(self, error: Exception) -> None:
        job, is_whole = self._job, bool(self._outgoing and self._outgoing.is_whole)
        problem = error.detail if isinstance(error, DeviceError) else str(error)
        if isinstance(error, DamagedError | RefusedError):
            await record(job, Event.FAIL, problem)
        elif not self.has_begun:
            return
        elif isinstance(error, WithdrawnError):
            if is_whole:
                await record(job, Event.LOSE_TRACK, "It was stopped after its last byte was sent.")
            else:
                await record(job, Event.RETRY, "It was stopped midway. A part may have printed.")
        elif isinstance(error, _HARMLESS):
            await record(job, Event.RETRY)
        elif is_whole and not isinstance(error, NotTakenError):
            advice = "" if job.printer.printed_once_sent else _DOUBT_ADVICE
            await record_doubt(job, f"The whole job was sent. {problem} {advice}".strip())
        elif job.attempts + 1 < MOST_ATTEMPTS:
            await record(job, Event.RETRY, problem, attempts=job.attempts + 1)
        else:
            problem = f"The printer did not take the whole job in {MOST_ATTEMPTS} tries. {problem}"
            await record(job, Event.FAIL, problem, attempts=MOST_ATTEMPTS)


async def is_occupied(printer_id: int) -> bool:
    """Return whether the printer's device was printing or jammed when it was last polled."""
    try:
        return await in_database(state.is_occupied, printer_id)
    except Error:
        return False


@lru_cache(maxsize=20_000)
def output_key_of(device_uri: str) -> str | None:
    """Return the key of the URI's device, or None if the URI is not valid."""
    try:
        return DeviceUri.parse(device_uri).output_key
    except ValueError:
        return None
