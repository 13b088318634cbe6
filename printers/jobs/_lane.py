"""Sends one device its jobs, one at a time and in their order of arrival."""

import asyncio
import time
from collections.abc import Coroutine
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from typing import Any
from uuid import UUID

from django.db import Error
from django.db.models import Q
from django.utils import timezone

from drivers.storage import StorageError
from printers.database import in_database, write_in_database
from printers.devices import transports
from printers.devices.device import Device, DeviceError, TlsError, TurnedAwayError
from printers.devices.state import BUSY_AFTER_JOB, record_contact
from printers.devices.transports import (
    BusyError,
    NotAcceptingError,
    Progress,
    QueueRefusedError,
    Report,
    SetupError,
    UnconfirmedError,
)
from printers.jobs import _claims, _states
from printers.jobs._attempt import Attempt, WithdrawnError, is_occupied
from printers.jobs._converting import Prepared
from printers.jobs._following import Follower, record_ending
from printers.jobs._news import News, wait_for_news
from printers.jobs._recording import record
from printers.jobs._states import Event, Stage
from printers.models import Job, OutputDevice
from printers.models.job import JobQuerySet

Condition = OutputDevice.Condition

# The first and the longest pause before the device is tried again. A job must start within 15
# seconds of its device's return.
_PAUSES: dict[str, tuple[float, float]] = {
    Condition.BUSY: (0.1, 3),
    Condition.OFF: (1, 8),
    Condition.ERROR: (2, 8),
}
# Long pauses end on multiples of this, as trying many devices together takes far less processor.
_RETRY_GRID = 5
_BROKEN_PAUSE = 1  # It doubles with each attempt that breaks off.
_UNDECIDED_SECONDS = 3
_IDLE_SECONDS = 10
_READ_AHEAD, _QUICK_SECONDS = 16, 1
_PROVEN_FOR = timedelta(seconds=10)
_RENEW_SECONDS = 300
_COUNT_SECONDS = 0.5  # The next job waits no longer for a device's count of the last one.


class Lane:
    def __init__(self, device_key: str, sender_id: UUID) -> None:
        self.news = News()
        self._key, self._sender_id = device_key, sender_id
        self._is_stopping = False
        self._retry_at, self._pause = 0.0, 0.0
        self._took_job_at: datetime | None = None
        self._turned_away_at: float | None = None
        self._is_in_good_order = False  # The device has confirmed the last job that it was sent.
        # Printers whose own settings are at fault, and until when. Others may share the device.
        self._set_aside: dict[int, float] = {}
        self._published: dict[int | None, tuple[str, str, float]] = {}
        self._prepared: Prepared | None = None
        self._side_tasks: set[asyncio.Task[None]] = set()

    def stop(self) -> None:
        """Finish the job that is being sent, and begin no other."""
        self._is_stopping = True
        self.news.announce()

    async def run(self) -> None:
        """Return when the device has no more work, or another sender has the device."""
        device = await write_in_database(_claims.claim, self._key, self._sender_id)
        if not device:
            return
        self._took_job_at = device.took_job_at
        try:
            await self._resume()
            await self._send_waiting_jobs()
        finally:
            for task in self._side_tasks:
                task.cancel()
            await asyncio.gather(*self._side_tasks, return_exceptions=True)
            with suppress(Error):
                await write_in_database(
                    _claims.release, self._key, self._sender_id, self._took_job_at
                )

    async def _resume(self) -> None:
        """Deal with the jobs that a sender had begun when it stopped or died."""
        for job in await in_database(list, self._jobs().filter(stage__in=Job.STARTED)):
            device = _device_of(job)
            if job.device_job is not None and device and device.uri.output_key == self._key:
                await self._follow(job, device, is_resumed=True)
            else:
                await record(job, Event.LOSE_TRACK, "The server stopped while it was sending it.")

    async def _send_waiting_jobs(self) -> None:
        line: list[Job] = []
        change, read_at = self.news.subscribe(), 0.0
        while not self._is_stopping:
            # While a device is off, its first job is tried again and again with no query. While it
            # takes jobs quickly, several are read at once. Each is checked again as it begins.
            is_quick = self._is_in_good_order and time.monotonic() - read_at < _QUICK_SECONDS
            if not line or (change.is_set() and not is_quick):
                change, read_at = self.news.subscribe(), time.monotonic()
                line = await in_database(self._next_jobs)
            if not line:
                if not await self._idle(change):
                    return
            elif (pause := self._retry_at - time.monotonic()) > 0:
                await wait_for_news(change, pause)
            else:
                try:
                    is_untouched = await self._try(line[0])
                except WithdrawnError:
                    if not await in_database(_claims.held(self._key, self._sender_id).exists):
                        return
                    is_untouched = False
                if not is_untouched:
                    line = line[1:] if self._is_in_good_order else []

    async def _idle(self, change: asyncio.Event) -> bool:
        """Wait for work, and return whether there may be some."""
        now = time.monotonic()
        due = [until - now for until in self._set_aside.values() if until > now]
        has_news = await wait_for_news(change, min(due, default=_IDLE_SECONDS))
        return has_news or bool(due or self._side_tasks)

    def _jobs(self) -> JobQuerySet:
        jobs = Job.objects.filter(device=self._key, queued_at__isnull=False)
        return jobs.select_related("printer").order_by("queued_at", "pk")

    def _next_jobs(self) -> list[Job]:
        now = time.monotonic()
        self._set_aside = {key: until for key, until in self._set_aside.items() if until > now}
        due = self._jobs().filter(stage=Stage.WAITING, printer__holds_jobs=False)
        due = due.exclude(printer__in=list(self._set_aside))
        return list(due[: _READ_AHEAD if self._is_in_good_order else 1])

    async def _try(self, job: Job) -> bool:
        """Try to send the job. Return whether it is untouched, and still the next in line."""
        is_proven = self._is_in_good_order and self._took_job_within(_PROVEN_FOR)
        self._is_in_good_order = False
        device = _device_of(job)
        if not device or device.uri.output_key != self._key:  # The sender reroutes such a job.
            await self._put_aside(job, "" if device else "The printer's settings are not valid.")
            return False
        attempt = Attempt(job, device, self._sender_id, is_proven, self._run_aside, self._prepared)
        self._prepared = None
        try:
            report = await attempt.send(self.news, lambda: self._is_stopping, self._on_stall)
        except (SetupError, TlsError) as error:
            self._prepared = attempt.prepared
            await self._put_aside(job, error.detail)
            return False
        except (DeviceError, StorageError) as error:
            self._prepared = attempt.prepared if job.stage == Stage.WAITING else None
            await self._after_failure(job, device, error, attempt.has_begun)
            return job.stage == Stage.WAITING and not attempt.has_begun
        self._is_in_good_order = True
        await self._after_success(job, device, report)
        return False

    async def _on_stall(self, is_stalled: bool) -> None:
        await self._publish(None, Condition.STOPPED if is_stalled else "", "")

    async def _after_success(self, job: Job, device: Device, report: Report) -> None:
        self._took_job_at, self._turned_away_at, self._pause = timezone.now(), None, 0
        if report.progress == Progress.UNTOLD:
            await record(job, Event.CONFIRM, "The printer took it whole, but gave it no number.")
        elif not await record_ending(job, await _with_page_count(job, device, report)):
            await record(job, Event.HAND_OVER, device_job=report.number)
        await self._publish(device, "", "")
        if job.stage in Job.STARTED:
            await self._follow(job, device, is_resumed=False)

    async def _after_failure(
        self, job: Job, device: Device, error: DeviceError | StorageError, has_begun: bool
    ) -> None:
        if isinstance(error, UnconfirmedError) and error.late_confirmation:
            self._run_aside(_confirm_late(job, error.late_confirmation))
        if job.stage != Stage.WAITING:  # The job has ended, and the next one is tried at once.
            if has_begun:
                self._took_job_at = timezone.now()
                await self._publish(device, "", "")
        elif isinstance(error, StorageError):
            await self._wait_because(None, Condition.ERROR, str(error))
        elif await self._is_busy(job, error):
            await self._wait_because(device, Condition.BUSY, "")
        elif isinstance(error, TurnedAwayError) and self._is_too_soon_to_tell():
            self._retry_at = time.monotonic() + _UNDECIDED_SECONDS / 4
        elif isinstance(error, QueueRefusedError | NotAcceptingError):
            await self._wait_because(device, Condition.ERROR, error.detail)
        elif not has_begun or isinstance(error, TurnedAwayError):
            await self._wait_because(device, Condition.OFF, error.detail)
        else:
            self._retry_at = time.monotonic() + _BROKEN_PAUSE * 2 ** max(job.attempts - 1, 0)
            await self._publish(device, "", "")

    async def _is_busy(self, job: Job, error: DeviceError) -> bool:
        if not isinstance(error, TurnedAwayError | NotAcceptingError):
            return isinstance(error, BusyError)
        if self._took_job_within(BUSY_AFTER_JOB):
            return True
        is_known_off = self._published.get(None, ("",))[0] == Condition.OFF
        return not is_known_off and await is_occupied(job.printer_id)

    def _is_too_soon_to_tell(self) -> bool:
        """A device also refuses connections for a moment after any other client's request."""
        self._turned_away_at = self._turned_away_at or time.monotonic()
        return time.monotonic() - self._turned_away_at < _UNDECIDED_SECONDS

    def _took_job_within(self, period: timedelta) -> bool:
        return self._took_job_at is not None and timezone.now() - self._took_job_at < period

    async def _wait_because(self, device: Device | None, condition: str, problem: str) -> None:
        first, longest = _PAUSES[condition]
        self._pause = min(max(1.5 * self._pause, first), longest)
        self._retry_at = time.monotonic() + self._pause
        if self._pause > _RETRY_GRID:
            self._retry_at += -self._retry_at % _RETRY_GRID
        await self._publish(device, condition, problem)

    async def _put_aside(self, job: Job, problem: str) -> None:
        self._set_aside[job.printer_id] = time.monotonic() + _PAUSES[Condition.ERROR][1]
        if problem:
            await self._publish(None, Condition.ERROR, f"{job.printer}: {problem}")

    async def _publish(self, device: Device | None, condition: str, problem: str) -> None:
        """Tell pages and clients of the device's condition, if that is news to them."""
        with suppress(Error):
            if self._is_unpublished(None, condition, problem):
                row = OutputDevice.objects.filter(key=self._key)
                await write_in_database(row.update, condition=condition, problem=problem)
                self._published[None] = condition, problem, time.monotonic()
            # An IPP device is polled, which says more than a job does.
            if (
                device
                and device.uri.is_raw
                and self._is_unpublished(device.printer_id, "", problem)
            ):
                is_answering = condition == Condition.ERROR
                await write_in_database(record_contact, device, problem, is_answering)
                self._published[device.printer_id] = "", problem, time.monotonic()

    def _is_unpublished(self, printer_id: int | None, condition: str, problem: str) -> bool:
        *told, at = self._published.get(printer_id, (None, None, 0.0))
        return told != [condition, problem] or time.monotonic() - at > _RENEW_SECONDS

    async def _follow(self, job: Job, device: Device, is_resumed: bool) -> None:
        """Return once the job has ended, or the device holds it and so can take the next."""
        follower = Follower(job, device, self.news, is_resumed, partial(self._publish, None))
        following = self._run_aside(follower.follow())
        held = asyncio.create_task(follower.is_held.wait())
        try:
            while not (following.done() or held.done() or self._is_stopping):
                await asyncio.wait([following, held], timeout=1, return_when="FIRST_COMPLETED")
        finally:
            held.cancel()
        if following.done():
            following.result()
            await self._publish(None, "", "")

    def _run_aside(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        self._side_tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._side_tasks.discard)
        return task


async def _with_page_count(job: Job, device: Device, report: Report) -> Report:
    """Ask for the count of a job that the device has finished before it answered."""
    if report.progress == Progress.DONE and report.number and report.pages is None:
        with suppress(DeviceError, TimeoutError):
            async with asyncio.timeout(_COUNT_SECONDS):
                asked = await transports.ask(device, report.number, job.user)
            return report._replace(pages=asked.pages, color_pages=asked.color_pages)
    return report


async def _confirm_late(job: Job, confirmation: "asyncio.Task[bool]") -> None:
    if await confirmation:
        await record(job, Event.CONFIRM)
        if job.reprinted_as:  # Staff have not waited, and their reprint would be a second copy.
            reprint, note = Job(pk=job.reprinted_as), f"{job} has printed after all."
            is_unsent = Q(stage=Stage.WAITING)
            await write_in_database(_states.move, reprint, Event.CANCEL, is_unsent, problem=note)


def _device_of(job: Job) -> Device | None:
    """Return None if the printer's settings are not valid, as `update()` and SQL allow."""
    try:
        return Device.of(job.printer)
    except ValueError:
        return None
