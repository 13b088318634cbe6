"""A lane is the task that sends one device its jobs, one at a time and in order of arrival."""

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

from drivers.storage.base import StorageError
from printers.devices import transports
from printers.devices.device import Device, DeviceError, TlsError, TurnedAwayError
from printers.devices.observing import BUSY_AFTER_JOB
from printers.devices.statuses import record_contact, record_refusal
from printers.devices.transports.contract import (
    BusyError,
    NotAcceptingError,
    Progress,
    QueueRefusedError,
    Report,
    SetupError,
    UnconfirmedError,
)
from printers.jobs import claims, states
from printers.jobs.attempt import Attempt, SendInterruptedError, is_occupied
from printers.jobs.converting import PreparedJob
from printers.jobs.following import Follower, record_ending
from printers.jobs.notifier import ChangeNotifier, wait_for_change
from printers.jobs.recording import record
from printers.jobs.states import Event, Stage
from printers.models import Job, OutputDevice
from printers.models.job import JobQuerySet
from printers.runtime.database import in_database, write_in_database

Condition = OutputDevice.Condition

# For each condition, the first and the longest pause in seconds before the device is tried again. A
# job must start within 15 seconds of its device's return.
_PAUSES: dict[str, tuple[float, float]] = {
    Condition.BUSY: (0.1, 3),
    Condition.OFF: (1, 8),
    Condition.ERROR: (2, 8),
}
# Long pauses end on multiples of this many seconds, because retrying many devices together takes
# far less processor time.
_RETRY_GRID = 5
_BROKEN_PAUSE = 1  # The seconds to wait after an interrupted send. They double with each attempt.
_UNDECIDED_SECONDS = 3  # How long a device may refuse connections before it is shown as off.
_IDLE_SECONDS = 10  # How long a lane without jobs keeps its device.
# While sends succeed, this many jobs are read in one query, and cached for this long.
_READ_AHEAD = 16
_QUICK_SECONDS = 1
_PROVEN_FOR = timedelta(seconds=10)  # How long after a successful send the device counts as proven.
_RENEW_SECONDS = 300  # How often an unchanged condition is written again.
_COUNT_SECONDS = 0.5  # How long the next job waits for the device's page count of the last job.


class Lane:
    """Claims one device, sends it its jobs, and retries with a growing pause while it fails."""

    def __init__(self, device_key: str, sender_id: UUID) -> None:
        self.notifier = ChangeNotifier()
        self._key = device_key
        self._sender_id = sender_id
        self._is_stopping = False
        self._retry_at = 0.0
        self._pause = 0.0
        self._took_job_at: datetime | None = None
        self._turned_away_at: float | None = None
        self._last_send_succeeded = False
        # The IDs of printers whose own settings are at fault, and until when their jobs are
        # skipped. Other printers that share the device go on printing.
        self._skipped_until: dict[int, float] = {}
        # The condition and problem that were last written, and when. The key is a printer's ID for
        # that printer's status, or None for the `OutputDevice` row.
        self._published: dict[int | None, tuple[str, str, float]] = {}
        self._prepared: PreparedJob | None = None
        self._background_tasks: set[asyncio.Task[None]] = set()

    def stop(self) -> None:
        """Finish the job that is being sent, and begin no other."""
        self._is_stopping = True
        self.notifier.notify()

    async def run(self) -> None:
        """Claim the device and send its jobs, until none are left or another sender has it."""
        device = await write_in_database(claims.claim, self._key, self._sender_id)
        if not device:
            return
        self._took_job_at = device.took_job_at
        try:
            await self._resume()
            await self._send_waiting_jobs()
        finally:
            for task in self._background_tasks:
                task.cancel()
            await asyncio.gather(*self._background_tasks, return_exceptions=True)
            with suppress(Error):
                await write_in_database(
                    claims.release, self._key, self._sender_id, self._took_job_at
                )

    async def _resume(self) -> None:
        """Take over the jobs that an earlier sender had begun when it stopped or died."""
        for job in await in_database(list, self._jobs().filter(stage__in=Job.STARTED)):
            device = _device_of(job)
            if job.device_job is not None and device and device.uri.output_key == self._key:
                await self._follow(job, device, is_resumed=True)
            else:
                await record(job, Event.LOSE_TRACK, "The server stopped while sending the job.")

    async def _send_waiting_jobs(self) -> None:
        pending: list[Job] = []
        change = self.notifier.subscribe()
        read_at = 0.0
        while not self._is_stopping:
            # `pending` caches the next jobs. While the device is off, the first job is retried with
            # no query. While the device takes jobs quickly, several are read at once. The cache may
            # be stale, so each job is checked again as it begins.
            is_cache_fresh = (
                self._last_send_succeeded and time.monotonic() - read_at < _QUICK_SECONDS
            )
            if not pending or (change.is_set() and not is_cache_fresh):
                change = self.notifier.subscribe()
                read_at = time.monotonic()
                pending = await in_database(self._next_jobs)
            if not pending:
                if not await self._idle(change):
                    return
            elif (pause := self._retry_at - time.monotonic()) > 0:
                await wait_for_change(change, pause)
            else:
                try:
                    is_still_next = await self._try_to_send(pending[0])
                except SendInterruptedError:
                    if not await in_database(claims.held(self._key, self._sender_id).exists):
                        return
                    is_still_next = False
                if not is_still_next:
                    pending = pending[1:] if self._last_send_succeeded else []

    async def _idle(self, change: asyncio.Event) -> bool:
        """Wait for work, and return whether there may be some."""
        now = time.monotonic()
        due = [until - now for until in self._skipped_until.values() if until > now]
        has_changed = await wait_for_change(change, min(due, default=_IDLE_SECONDS))
        return has_changed or bool(due or self._background_tasks)

    def _jobs(self) -> JobQuerySet:
        jobs = Job.objects.filter(device=self._key, queued_at__isnull=False)
        return jobs.select_related("printer").order_by("queued_at", "pk")

    def _next_jobs(self) -> list[Job]:
        now = time.monotonic()
        self._skipped_until = {
            key: until for key, until in self._skipped_until.items() if until > now
        }
        due = self._jobs().filter(stage=Stage.WAITING, printer__holds_jobs=False)
        due = due.exclude(printer__in=list(self._skipped_until))
        return list(due[: _READ_AHEAD if self._last_send_succeeded else 1])

    async def _try_to_send(self, job: Job) -> bool:
        """Try to send the job. Return True if sending never began, so the job is still next."""
        is_proven = self._last_send_succeeded and self._took_job_within(_PROVEN_FOR)
        self._last_send_succeeded = False
        device = _device_of(job)
        # If the printer has a new device address, the sender's next scan reroutes the job.
        if not device or device.uri.output_key != self._key:
            await self._skip_printer(job, "" if device else "The printer's settings are not valid.")
            return False
        attempt = Attempt(job, device, self._sender_id, is_proven, self._spawn, self._prepared)
        self._prepared = None
        try:
            report = await attempt.send(self.notifier, lambda: self._is_stopping, self._on_stall)
        except (SetupError, TlsError) as error:
            self._prepared = attempt.prepared
            await self._skip_printer(job, error.detail)
            return False
        except (DeviceError, StorageError) as error:
            self._prepared = attempt.prepared if job.stage == Stage.WAITING else None
            await self._after_failure(job, device, error, attempt.has_begun)
            return job.stage == Stage.WAITING and not attempt.has_begun
        self._last_send_succeeded = True
        await self._after_success(job, device, report)
        return False

    async def _on_stall(self, is_stalled: bool) -> None:
        await self._publish(None, Condition.STOPPED if is_stalled else "", "")

    async def _after_success(self, job: Job, device: Device, report: Report) -> None:
        self._took_job_at = timezone.now()
        self._turned_away_at = None
        self._pause = 0
        if report.progress == Progress.UNTOLD:
            note = "The device accepted the whole job, but gave no job number to track it by."
            await record(job, Event.CONFIRM, note)
        elif not await record_ending(job, await _with_page_count(job, device, report)):
            await record(job, Event.HAND_OVER, device_job=report.number)
        await self._publish(device, "", "")
        if job.stage in Job.STARTED:
            await self._follow(job, device, is_resumed=False)

    async def _after_failure(
        self, job: Job, device: Device, error: DeviceError | StorageError, has_begun: bool
    ) -> None:
        """Decide when to try the device again, and publish the device's condition."""
        if isinstance(error, UnconfirmedError) and error.late_confirmation:
            self._spawn(_confirm_late(job, error.late_confirmation))
        if job.stage != Stage.WAITING:  # The job has ended, and the next one is tried at once.
            if has_begun:
                self._took_job_at = timezone.now()
                await self._publish(device, "", "")
        elif isinstance(error, StorageError):
            await self._back_off(None, Condition.ERROR, str(error))
        elif await self._is_busy(job, error):
            await self._back_off(device, Condition.BUSY, "")
        elif isinstance(error, TurnedAwayError) and self._is_too_soon_to_tell():
            self._retry_at = time.monotonic() + _UNDECIDED_SECONDS / 4
        elif isinstance(error, QueueRefusedError | NotAcceptingError):
            await self._back_off(device, Condition.ERROR, error.detail)
        elif not has_begun or isinstance(error, TurnedAwayError):
            await self._back_off(device, Condition.OFF, error.detail)
        else:
            self._retry_at = time.monotonic() + _BROKEN_PAUSE * 2 ** max(job.attempts - 1, 0)
            await self._publish(device, "", "")

    async def _is_busy(self, job: Job, error: DeviceError) -> bool:
        """Return whether the error means that the device is busy, rather than off or faulty."""
        if not isinstance(error, TurnedAwayError | NotAcceptingError):
            return isinstance(error, BusyError)
        if self._took_job_within(BUSY_AFTER_JOB):
            return True
        is_known_off = self._published.get(None, ("",))[0] == Condition.OFF
        return not is_known_off and await is_occupied(job.printer_id)

    def _is_too_soon_to_tell(self) -> bool:
        """Return whether the device began to refuse connections only a moment ago.

        Such a device need not be off: it also refuses briefly after any other client's request.
        """
        self._turned_away_at = self._turned_away_at or time.monotonic()
        return time.monotonic() - self._turned_away_at < _UNDECIDED_SECONDS

    def _took_job_within(self, period: timedelta) -> bool:
        return self._took_job_at is not None and timezone.now() - self._took_job_at < period

    async def _back_off(self, device: Device | None, condition: str, problem: str) -> None:
        """Lengthen the pause before the next attempt, and publish the reason."""
        first, longest = _PAUSES[condition]
        self._pause = min(max(1.5 * self._pause, first), longest)
        self._retry_at = time.monotonic() + self._pause
        if self._pause > _RETRY_GRID:
            self._retry_at += -self._retry_at % _RETRY_GRID
        await self._publish(device, condition, problem)

    async def _skip_printer(self, job: Job, problem: str) -> None:
        """Skip the jobs of this job's printer for a while, so that other printers' jobs can go."""
        self._skipped_until[job.printer_id] = time.monotonic() + _PAUSES[Condition.ERROR][1]
        problem = problem and f"{job.printer}: {problem}"
        if problem and self._is_unpublished(None, Condition.ERROR, problem):
            with suppress(Error):
                await write_in_database(record_refusal, job.printer_id, problem)
            await self._publish(None, Condition.ERROR, problem)

    async def _publish(self, device: Device | None, condition: str, problem: str) -> None:
        """Store the device's condition for pages and clients, unless it is stored already.

        With a `device`, also update the status of that printer.
        """
        with suppress(Error):
            if self._is_unpublished(None, condition, problem):
                row = OutputDevice.objects.filter(key=self._key)
                await write_in_database(row.update, condition=condition, problem=problem)
                self._published[None] = condition, problem, time.monotonic()
            # An IPP device's status comes from polling, which tells more than a job does.
            if (
                device
                and device.uri.is_raw
                and self._is_unpublished(device.printer_id, "", problem)
            ):
                is_answering = condition == Condition.ERROR
                await write_in_database(record_contact, device, problem, is_answering)
                self._published[device.printer_id] = "", problem, time.monotonic()

    def _is_unpublished(self, printer_id: int | None, condition: str, problem: str) -> bool:
        *published, written_at = self._published.get(printer_id, (None, None, 0.0))
        return published != [condition, problem] or time.monotonic() - written_at > _RENEW_SECONDS

    async def _follow(self, job: Job, device: Device, is_resumed: bool) -> None:
        """Follow a job until it ends, or the device holds it and so can take the next job."""
        follower = Follower(job, device, self.notifier, is_resumed, partial(self._publish, None))
        following = self._spawn(follower.follow())
        held = asyncio.create_task(follower.is_held.wait())
        try:
            while not (following.done() or held.done() or self._is_stopping):
                await asyncio.wait([following, held], timeout=1, return_when="FIRST_COMPLETED")
        finally:
            held.cancel()
        if following.done():
            following.result()
            await self._publish(None, "", "")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        """Run `work` as a background task, which is cancelled when the lane ends."""
        task = asyncio.create_task(work)
        self._background_tasks.add(task)
        task.add_done_callback(self._background_tasks.discard)
        return task


async def _with_page_count(job: Job, device: Device, report: Report) -> Report:
    """Add the page count to the report of a job that was done by the time the device answered."""
    if report.progress == Progress.DONE and report.number and report.pages is None:
        with suppress(DeviceError, TimeoutError):
            async with asyncio.timeout(_COUNT_SECONDS):
                asked = await transports.ask(device, report.number, job.user)
            return report._replace(pages=asked.pages, color_pages=asked.color_pages)
    return report


async def _confirm_late(job: Job, confirmation: "asyncio.Task[bool]") -> None:
    """Mark a job that is in doubt as printed, if its device confirms it after the timeout."""
    if await confirmation:
        await record(job, Event.CONFIRM)
        if job.reprinted_as:  # Staff have reprinted the job meanwhile. Cancel that second copy.
            reprint = Job(pk=job.reprinted_as)
            note = f"{job} has printed after all, so this reprint is not needed."
            is_unsent = Q(stage=Stage.WAITING)
            await write_in_database(states.move, reprint, Event.CANCEL, is_unsent, problem=note)


def _device_of(job: Job) -> Device | None:
    """Return the job's device, or None if its printer's settings are not valid.

    Such settings can be stored by `update()` or by SQL, which skip validation.
    """
    try:
        return Device.of(job.printer)
    except ValueError:
        return None
