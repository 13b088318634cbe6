"""A lane is the task that sends one device its jobs, one at a time and in order of arrival."""

import asyncio
import logging
import math
import time
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any
from uuid import UUID

from django.db import Error, InterfaceError, OperationalError

from printers.devices import observing, statuses
from printers.devices.device import Device, TlsError
from printers.devices.transports.contract import SetupError
from printers.jobs import counting, store
from printers.jobs.attempt import Attempt, StoppedSendingError
from printers.jobs.converting import Converter
from printers.jobs.fitness import Destination
from printers.jobs.following import Follower
from printers.jobs.pacing import SKIP_SECONDS, Pace
from printers.jobs.states import Event, Outcome, Stage
from printers.models import Job, OutputDevice
from printers.protocol.device.uri import key_of
from printers.runtime.database import (
    commit_in_database,
    commit_statement,
    in_database,
    write_in_database,
)
from printers.runtime.waking import ChangeNotifier, wait_for_change

logger = logging.getLogger(__name__)

_WATCH_SECONDS = 0.25
_PROGRESS_SECONDS = 20  # How often a long job notes that it is moving, and so is not stuck.
_IDLE_SECONDS = 10  # How long a lane without jobs keeps its device.
_RECORD_AGAIN_SECONDS = 1
# How long a lane that is stopping goes on sending. A job that is not whole by then is sent again.
FINISH_SECONDS = 270
# While sends succeed, this many jobs are read in one query, and they and their printers are cached
# for this long. That is safe, because `store.begin` refuses a job about which anything has changed.
_READ_AHEAD = 16
_FRESH_SECONDS = 3
_FRESH_WHILE_FAILING_SECONDS = 60


class Lane:
    """Claims one device, sends it its jobs, and records what becomes of them."""

    def __init__(self, device_key: str, sender_id: UUID, converter: Converter) -> None:
        self.notifier = ChangeNotifier()
        self._key = device_key
        self._sender_id = sender_id
        self._converter = converter
        self._pace = Pace(OutputDevice(key=device_key), sender_id)
        self._is_stopping = False
        self._break_off_at = math.inf
        self._polled_for = ""  # The fault that last made this lane poll its device.
        # The IDs of printers whose own settings are at fault, and until when their jobs are
        # skipped. Other printers that share the device go on printing.
        self._skipped_until: dict[int, float] = {}
        # Each printer as it was last read, when that was, and for which job.
        self._targets: dict[int, tuple[Destination | None, float, int]] = {}
        self._background_tasks: set[asyncio.Task[None]] = set()
        self._recording = asyncio.ensure_future(asyncio.sleep(0))  # Of the last outcome.

    def stop(self) -> None:
        """Finish the job that is being sent, and begin no other."""
        self._is_stopping = True
        self._break_off_at = time.monotonic() + FINISH_SECONDS
        self.notifier.notify()

    async def run(self) -> None:
        """Claim the device and send its jobs, until none are left or another sender has it."""
        device = await write_in_database(store.claim, self._key, self._sender_id)
        if not device:
            return
        self._pace = Pace(device, self._sender_id)
        try:
            await self._resume()
            await self._send_waiting_jobs()
        except asyncio.CancelledError:
            self._recording.cancel()
            raise
        finally:
            await asyncio.wait([self._recording])  # The database may fail just after a job.
            for task in self._background_tasks:
                task.cancel()
            await asyncio.gather(*self._background_tasks, return_exceptions=True)
            await self._pace.release()

    async def _resume(self) -> None:
        """Take over the jobs that an earlier sender had begun when it stopped or died."""
        for job in await in_database(store.started_jobs, self._key):
            target = await in_database(Destination.load, job.printer_id)
            is_here = target and self._key in (target.device.key, target.device.uri.output_key)
            if target and is_here and job.device_job is not None:
                await self._follow(Follower(job, target, is_resumed=True))
            else:
                problem = "The server stopped while sending the job."
                await _record(job, Outcome(Event.LOSE_TRACK, problem))

    async def _send_waiting_jobs(self) -> None:
        pending: list[Job] = []
        change = self.notifier.subscribe()
        read_at = 0.0
        while not self._is_stopping:
            # While the device is off, the first job is tried again with no query.
            is_fresh = self._pace.is_flowing and time.monotonic() - read_at < _FRESH_SECONDS
            if not pending or (change.is_set() and not is_fresh):
                change, read_at = self.notifier.subscribe(), time.monotonic()
                most = _READ_AHEAD if self._pace.is_flowing else 1
                pending = await in_database(store.next_jobs, self._key, self._skipped(), most)
            if not pending:
                if not await self._idle(change):
                    return
            elif (pause := self._pace.retry_at - time.monotonic()) > 0:
                await wait_for_change(change, pause)
            elif not (attempt := await self._attempt_at(pending[0])):
                pending = []
            else:
                await self._finish(attempt, await self._watch(attempt), has_next=len(pending) > 1)
                if not attempt.error:
                    del pending[0]
                elif isinstance(attempt.error, StoppedSendingError):
                    if not await in_database(store.claimed(self._key, self._sender_id).exists):
                        return
                    pending = []
                elif attempt.has_begun or attempt.job.stage != Stage.WAITING or self._skipped():
                    pending = []

    def _skipped(self) -> list[int]:
        now = time.monotonic()
        self._skipped_until = {key: at for key, at in self._skipped_until.items() if at > now}
        return list(self._skipped_until)

    async def _idle(self, change: asyncio.Event) -> bool:
        """Wait for work, and return whether there may be some."""
        due = [until - time.monotonic() for until in self._skipped_until.values()]
        has_changed = await wait_for_change(change, min(due, default=_IDLE_SECONDS))
        return has_changed or bool(due or self._background_tasks)

    async def _attempt_at(self, job: Job) -> Attempt | None:
        """Return an attempt at the job, or None if the job's printer is to be skipped."""
        target, read_at, read_for = self._targets.get(job.printer_id, (None, 0.0, 0))
        fresh_for = _FRESH_WHILE_FAILING_SECONDS if job.pk == read_for else _FRESH_SECONDS
        is_current = target and target.revision == job.printer_revision
        if not is_current or time.monotonic() - read_at > fresh_for:
            target = await in_database(Destination.load, job.printer_id)
            self._targets[job.printer_id] = target, time.monotonic(), job.pk
        if target and target.device.key == self._key:
            return Attempt(job, target, self._pace.outlook(target))
        # If the printer has a new device address, the sender's next scan reroutes the job.
        await self._skip_printer(
            job.printer_id, "" if target else "The printer's settings are not valid."
        )
        return None

    async def _skip_printer(self, printer_id: int, problem: str) -> None:
        """Skip a printer's jobs for a while, so that other printers' jobs can go."""
        self._skipped_until[printer_id] = time.monotonic() + SKIP_SECONDS
        if problem:
            await self._pace.show_refusal(printer_id, problem)

    async def _watch(self, attempt: Attempt) -> Outcome:
        """Run the attempt, show how it is going, and interrupt it once it is no longer wanted."""
        job = attempt.job
        change = self.notifier.subscribe()
        running = asyncio.create_task(attempt.run(self._converter, self._sender_id))
        is_wanted, condition, progress_at = True, "", time.monotonic()
        is_noted = job.problem == Job.BEING_PREPARED  # A sender that died may have left this.
        try:
            while not (await asyncio.wait([running], timeout=_WATCH_SECONDS))[0]:
                if change.is_set() and is_wanted:
                    change = self.notifier.subscribe()
                    is_wanted = await _is_still_wanted(attempt)
                if attempt.is_preparing != is_noted:
                    is_noted = attempt.is_preparing
                    await _note_preparing(job, is_noted)
                if attempt.condition != condition:
                    condition = attempt.condition
                    await self._pace.show_progress(condition)
                is_idle = not attempt.has_begun or condition == OutputDevice.Condition.STOPPED
                if is_idle or attempt.is_whole:
                    progress_at = time.monotonic()
                elif time.monotonic() - progress_at > _PROGRESS_SECONDS:
                    progress_at = time.monotonic()
                    with suppress(Error):
                        await write_in_database(store.note_progress, job.pk)
                is_late = time.monotonic() > self._break_off_at and not attempt.is_whole
                if not is_wanted or is_late or (self._is_stopping and is_idle):
                    attempt.interrupt()
            return running.result()
        finally:
            if not running.done():
                running.cancel()
                await asyncio.gather(running, return_exceptions=True)
            if is_noted:
                await _note_preparing(job, False)

    async def _finish(self, attempt: Attempt, outcome: Outcome, *, has_next: bool) -> None:
        """Record an attempt's outcome, and see to all that follows from it."""
        job, error = attempt.job, attempt.error
        await self._recording
        self._recording = asyncio.ensure_future(self._record_and_count(attempt, outcome))
        # The next job need not wait for this write, and its own start is then committed with it.
        if error or outcome.event != Event.CONFIRM or not has_next:
            await self._recording
        if attempt.late_confirmation:
            self._spawn(_confirm_late(job, attempt.late_confirmation))
        await self._pace.learn_from(attempt)
        self._poll_if_news(attempt.target)
        if isinstance(error, SetupError | TlsError):
            await self._skip_printer(job.printer_id, f"{attempt.target.name}: {error.detail}")
        if outcome.event == Event.HAND_OVER:
            await self._follow(Follower(job, attempt.target, is_resumed=False))

    async def _record_and_count(self, attempt: Attempt, outcome: Outcome) -> None:
        # The count begins first, because recording the outcome may erase the document.
        store_count = attempt.count and counting.count_later(attempt.job, attempt.count)
        await _record(attempt.job, outcome)
        if store_count:
            self._spawn(store_count())

    async def _follow(self, follower: Follower, *, is_aside: bool = False) -> None:
        """Follow a job to its end. One that the device holds is followed beside later jobs."""
        job = follower.job
        change: asyncio.Event | None = None
        while not self._is_stopping:
            if not change or change.is_set():  # A user or staff may have cancelled the job.
                change = self.notifier.subscribe()
                with suppress(Error):
                    if not await in_database(store.reload, job):
                        break
            if job.stage in Job.STARTED:
                await _record(job, await follower.poll())
            if job.stage not in Job.STARTED:
                break
            if job.is_held and not is_aside:
                self._spawn(self._follow(follower, is_aside=True))
                break
            if not is_aside:
                await self._pace.show_progress(follower.condition)
                self._poll_if_news(follower.target)
            await wait_for_change(change, follower.pause)
        if not is_aside:
            await self._pace.show_progress("")

    def _poll_if_news(self, target: Destination) -> None:
        """Poll an IPP device at once when a job finds that it has stopped, is off, or is back."""
        fault = self._pace.fault
        if fault != self._polled_for and not target.device.uri.is_raw:
            self._polled_for = fault
            self._spawn(_poll(target.device))

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        """Run `work` as a background task, which is cancelled when the lane ends."""
        task = asyncio.create_task(work)
        self._background_tasks.add(task)
        task.add_done_callback(self._background_tasks.discard)


async def _record(job: Job, outcome: Outcome) -> None:
    """Store an outcome, and try again until the database takes it.

    Giving up would leave a job that has printed in doubt.
    """
    event, problem, changes = outcome
    commit = commit_statement if event == Event.CONFIRM else commit_in_database
    before = dict(vars(job))
    while event:
        try:
            is_moved = await commit(store.move, job, event, problem=problem, **changes)
            if is_moved and job.stage in (Stage.IN_DOUBT, Stage.FAILED):
                label = Stage(job.stage).label
                logger.warning("Job %d for %s: %s. %s", job.pk, job.device, label, problem)
            return
        except (OperationalError, InterfaceError):
            vars(job).update(before)  # The object may have changed although the commit failed.
            await asyncio.sleep(_RECORD_AGAIN_SECONDS)


async def _is_still_wanted(attempt: Attempt) -> bool:
    """Return whether the job should still go to this device, or True if the database fails."""
    job, target = attempt.job, attempt.target
    try:
        now = await in_database(store.standing_of, job.pk)
    except Error:
        return True
    if not now or now.moving_to or now.printer_id != job.printer_id:
        return False
    if now.stage == Stage.WAITING:
        return now.device_uri == target.device_uri and not now.is_printer_holding
    # If the printer has a new device address, the job goes there, unless the old device may already
    # have received all of the job.
    is_same_device = key_of(now.device_uri) in ("", target.device.uri.output_key)
    return now.stage == Stage.SENDING and (attempt.is_whole or is_same_device)


async def _poll(device: Device) -> None:
    seen = await observing.observe_ipp(device)
    with suppress(Error):
        await write_in_database(statuses.record, [(device, seen)])


async def _note_preparing(job: Job, is_preparing: bool) -> None:
    with suppress(Error):
        await write_in_database(store.note_preparing, job.pk, is_preparing)


async def _confirm_late(job: Job, confirmation: "asyncio.Task[bool]") -> None:
    """Mark a job that is in doubt as printed, if its device confirms it after all."""
    if await confirmation:
        await _record(job, Outcome(Event.CONFIRM))
        if job.reprinted_as:
            note = f"{job} has printed after all, so this reprint is not needed."
            await commit_in_database(store.call_off, job.reprinted_as, note)
