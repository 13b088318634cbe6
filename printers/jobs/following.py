"""Polls an IPP device that has accepted a job, until the device says what has become of the job."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.db import Error

from printers.devices import transports
from printers.devices.device import Device, DeviceError, TurnedAwayError, UnreachableError
from printers.devices.observing import BUSY_AFTER_JOB
from printers.devices.transports.contract import Progress, Report
from printers.jobs.notifier import ChangeNotifier, wait_for_change
from printers.jobs.recording import record, record_doubt
from printers.jobs.states import Event, Stage
from printers.models import Job, OutputDevice
from printers.models.usage import CountedBy
from printers.runtime.database import in_database

# The pause between two polls grows with the job's age, between these limits in seconds.
_SHORTEST_PAUSE = 0.02
_LONGEST_PAUSE = 5
_SILENT_SECONDS = 600  # How long a device may be silent before its job is in doubt.
_CANCEL_SECONDS = 30  # How long a device may take to confirm a cancellation.
# For each way in which a device ends a job, the event and the problem. {} is the device's message.
_ENDINGS = {
    Progress.DONE: (Event.CONFIRM, ""),
    Progress.DONE_WITH_ERRORS: (Event.LOSE_TRACK, "The device reports errors in the job. {}"),
    Progress.CANCELED: (Event.STOP, "The job was cancelled at the device."),
    Progress.ABORTED: (Event.FAIL, "The device aborted the job. {}"),
}
_NOTES = {
    Progress.HELD: "The device holds the job until someone releases it there.",
    Progress.STOPPED: "The device has stopped. It may be jammed or out of paper.",
}
_UNREPORTED = "The device accepted the whole job, but does not report when a job has printed."
_SILENT = "The device accepted the job, but is not answering now."
_UNANSWERED = "The device accepted the job, but does not say how it is going."

Condition = OutputDevice.Condition
# Called with the device's condition and its problem.
Publish = Callable[[str, str], Awaitable[None]]


async def record_ending(job: Job, report: Report) -> bool:
    """If the device's report says that the job has ended, record that and return True."""
    if report.progress not in _ENDINGS:
        return False
    event, problem = _ENDINGS[report.progress]
    if event == Event.STOP and job.stage == Stage.CANCELING:
        problem = ""  # The device has done as it was asked.
    count: dict[str, Any] = {}
    if report.pages:  # Many devices report 0 pages for every job, so 0 is not a count.
        count = {"pages": report.pages, "counted_by": CountedBy.DEVICE}
        if report.color_pages is not None:
            count["color_pages"] = report.color_pages
    await record(job, event, problem.format(report.message).strip(), **count)
    return True


class Follower:
    """Polls a device about one job, and passes on a request to cancel the job."""

    def __init__(
        self, job: Job, device: Device, notifier: ChangeNotifier, is_resumed: bool, publish: Publish
    ) -> None:
        """`is_resumed` means that an earlier sender sent the job, which went unwatched since."""
        # Set once the device holds this job for release. It can take other jobs meanwhile.
        self.is_held = asyncio.Event()
        self._job = job
        self._device = device
        self._notifier = notifier
        self._publish = publish
        self._began_at = self._heard_at = time.monotonic()
        # Whether polls were missed, in which time the device may have restarted.
        self._has_gap = is_resumed
        self._last_report: Report | None = None
        self._canceling_since: float | None = None
        self._is_cancel_accepted = False

    async def follow(self) -> None:
        change = self._notifier.subscribe()
        await self._reload_stage()
        while self._job.stage in Job.STARTED and not await self._poll():
            pause = (time.monotonic() - self._began_at) / 20
            if await wait_for_change(change, min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)):
                change = self._notifier.subscribe()
                await self._reload_stage()

    async def _reload_stage(self) -> None:
        """Reload the job's stage, as a user or staff may have cancelled the job."""
        row = Job.objects.filter(pk=self._job.pk).values_list("stage")
        with suppress(Error):
            stage = await in_database(row.first)
            self._job.enter(stage[0] if stage else Stage.CANCELED)

    async def _poll(self) -> bool:
        """Ask the device about the job, record the answer, and return whether the job has ended."""
        job = self._job
        now = time.monotonic()
        try:
            report = await transports.ask(self._device, job.device_job or 0, job.user)
            if (
                report.identity
                and self._last_report
                and self._last_report.identity not in ("", report.identity)
            ):
                # The device has given this job's number to another job, as after a restart.
                report = Report(Progress.FORGOTTEN)
                self._has_gap = True
            if await record_ending(job, report):
                return True
            is_known = report.progress != Progress.FORGOTTEN
            if is_known and job.stage == Stage.CANCELING and not self._is_cancel_accepted:
                number = job.device_job or 0
                self._is_cancel_accepted = await transports.cancel(self._device, number, job.user)
        except DeviceError as error:
            self._has_gap = True
            await self._note_failure(error, now)
        else:
            if report.progress in (Progress.FORGOTTEN, Progress.UNTOLD):
                await self._end_unreported()
                return True
            self._last_report = report
            self._heard_at = now
            self._has_gap = False
            if report.progress == Progress.HELD:
                self.is_held.set()
            condition = Condition.STOPPED if report.progress == Progress.STOPPED else ""
            await self._note(_NOTES.get(report.progress, ""), condition)
        return await self._give_up_if_overdue(now)

    async def _note_failure(self, error: DeviceError, now: float) -> None:
        if not isinstance(error, UnreachableError):
            await self._note(f"{_UNANSWERED} {error.detail}", "")
            return
        is_recent = now - self._began_at < BUSY_AFTER_JOB.total_seconds()
        is_busy = is_recent and isinstance(error, TurnedAwayError)
        await self._note(_SILENT, Condition.BUSY if is_busy else Condition.OFF)

    async def _end_unreported(self) -> None:
        """End a job about which the device says nothing, although the device answers.

        Some devices forget a job as soon as it has printed. A device that restarts also forgets its
        jobs, but a restart takes long enough to show as a missed poll.
        """
        was_printing = not self._last_report or self._last_report.progress == Progress.PRINTING
        if self._is_cancel_accepted:
            await record(self._job, Event.STOP)
        elif was_printing and not self._has_gap:
            await record(self._job, Event.CONFIRM, _UNREPORTED)
        else:
            await record_doubt(self._job, "The device has lost the job, and may have restarted.")

    async def _give_up_if_overdue(self, now: float) -> bool:
        """Stop following the job if a timeout has passed, and return whether one has."""
        if self._job.stage == Stage.CANCELING:
            self._canceling_since = self._canceling_since or now
        if self._canceling_since and now - self._canceling_since > _CANCEL_SECONDS:
            problem = "The device has not confirmed the cancellation, and may still print the job."
        elif now - self._heard_at > _SILENT_SECONDS:
            problem = "The device accepted the job, and then stopped answering."
        elif now - self._began_at > settings.MAX_WAIT_HOURS * 3600:
            problem = f"The device has not printed the job in {settings.MAX_WAIT_HOURS} hours."
        else:
            return False
        await record(self._job, Event.LOSE_TRACK, problem)
        return True

    async def _note(self, problem: str, condition: str) -> None:
        if problem != self._job.problem:
            await record(self._job, Event.NOTE, problem)
        # Once this job is held, later jobs report the device's condition.
        if not self.is_held.is_set():
            await self._publish(condition, "")
