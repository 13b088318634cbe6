"""Follows a job that an IPP device has taken, until the device says what has become of it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.db import Error

from printers.database import in_database
from printers.devices import transports
from printers.devices.device import Device, DeviceError, TurnedAwayError
from printers.devices.state import BUSY_AFTER_JOB
from printers.devices.transports import Progress, Report
from printers.jobs._news import News, wait_for_news
from printers.jobs._recording import record, record_doubt
from printers.jobs._states import Event, Stage
from printers.models import Job, OutputDevice
from printers.models.usage import CountedBy

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.02, 5
_SILENT_SECONDS = 600  # How long a device may be silent before its job is in doubt.
_CANCEL_SECONDS = 30
_ENDINGS = {
    Progress.DONE: (Event.CONFIRM, ""),
    Progress.DONE_WITH_ERRORS: (Event.LOSE_TRACK, "The printer reports errors in it. {}"),
    Progress.CANCELED: (Event.STOP, "It was canceled at the printer."),
    Progress.ABORTED: (Event.FAIL, "The printer gave it up. {}"),
}
_NOTES = {
    Progress.HELD: "The printer holds it until someone releases it there.",
    Progress.STOPPED: "The printer has stopped. It may be jammed or out of paper.",
}
_UNTOLD = "The printer took it whole, but does not report when a job has printed."
_SILENT = "The printer has taken it, and is not answering now."

Condition = OutputDevice.Condition
Publish = Callable[[str, str], Awaitable[None]]  # It is given the device's condition and a problem.


async def record_ending(job: Job, report: Report) -> bool:
    """Record the job's end, if the report tells of one. Return whether it does."""
    if report.progress not in _ENDINGS:
        return False
    event, problem = _ENDINGS[report.progress]
    if event == Event.STOP and job.stage == Stage.CANCELING:
        problem = ""  # The device has done as it was asked.
    count: dict[str, Any] = {}
    if report.pages:  # Many devices say 0 for every job, so only more than that is a count.
        count = {"pages": report.pages, "counted_by": CountedBy.DEVICE}
        if report.color_pages is not None:
            count["color_pages"] = report.color_pages
    await record(job, event, problem.format(report.message).strip(), **count)
    return True


class Follower:
    def __init__(
        self, job: Job, device: Device, news: News, is_resumed: bool, publish: Publish
    ) -> None:
        """`is_resumed` means that another sender sent the job, and nobody has watched it since."""
        self.is_held = asyncio.Event()  # The device takes other jobs while it holds this one.
        self._job, self._device, self._news, self._publish = job, device, news, publish
        self._began_at = self._heard_at = time.monotonic()
        self._has_gap = is_resumed  # The device may have restarted unseen.
        self._last: Report | None = None
        self._canceling_since: float | None = None
        self._is_cancel_agreed = False

    async def follow(self) -> None:
        change = self._news.subscribe()
        await self._read_again()
        while self._job.stage in Job.STARTED and not await self._ask_once():
            pause = (time.monotonic() - self._began_at) / 20
            if await wait_for_news(change, min(max(pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)):
                change = self._news.subscribe()
                await self._read_again()

    async def _read_again(self) -> None:
        row = Job.objects.filter(pk=self._job.pk).values_list("stage")
        with suppress(Error):
            stage = await in_database(row.first)
            self._job.enter(stage[0] if stage else Stage.CANCELED)

    async def _ask_once(self) -> bool:
        """Return whether the job has ended."""
        job, now = self._job, time.monotonic()
        try:
            report = await transports.ask(self._device, job.device_job or 0, job.user)
            if report.identity and self._last and self._last.identity not in ("", report.identity):
                report, self._has_gap = Report(Progress.FORGOTTEN), True
            if await record_ending(job, report):
                return True
            is_known = report.progress != Progress.FORGOTTEN
            if is_known and job.stage == Stage.CANCELING and not self._is_cancel_agreed:
                number = job.device_job or 0
                self._is_cancel_agreed = await transports.cancel(self._device, number, job.user)
        except DeviceError as error:
            self._has_gap = True
            is_recent = now - self._began_at < BUSY_AFTER_JOB.total_seconds()
            is_busy = is_recent and isinstance(error, TurnedAwayError)
            await self._note(_SILENT, Condition.BUSY if is_busy else Condition.OFF)
        else:
            if report.progress in (Progress.FORGOTTEN, Progress.UNTOLD):
                await self._end_unreported()
                return True
            self._last, self._heard_at, self._has_gap = report, now, False
            if report.progress == Progress.HELD:
                self.is_held.set()
            condition = Condition.STOPPED if report.progress == Progress.STOPPED else ""
            await self._note(_NOTES.get(report.progress, ""), condition)
        return await self._give_up_if_overdue(now)

    async def _end_unreported(self) -> None:
        """End a job of which the device says nothing, although the device answers.

        Some devices forget a job the moment that it has printed. So does a device that restarts,
        but that takes long enough to be noticed.
        """
        was_printing = not self._last or self._last.progress == Progress.PRINTING
        if self._is_cancel_agreed:
            await record(self._job, Event.STOP)
        elif was_printing and not self._has_gap:
            await record(self._job, Event.CONFIRM, _UNTOLD)
        else:
            await record_doubt(self._job, "The printer has forgotten it, and may have restarted.")

    async def _give_up_if_overdue(self, now: float) -> bool:
        if self._job.stage == Stage.CANCELING:
            self._canceling_since = self._canceling_since or now
        if self._canceling_since and now - self._canceling_since > _CANCEL_SECONDS:
            problem = "The printer has not confirmed the cancellation, and may still print it."
        elif now - self._heard_at > _SILENT_SECONDS:
            problem = "The printer took it, and then stopped answering."
        elif now - self._began_at > settings.MAX_WAIT_HOURS * 3600:
            problem = f"The printer has not printed it in {settings.MAX_WAIT_HOURS} hours."
        else:
            return False
        await record(self._job, Event.LOSE_TRACK, problem)
        return True

    async def _note(self, problem: str, condition: str) -> None:
        if problem != self._job.problem:
            await record(self._job, Event.NOTE, problem)
        if not self.is_held.is_set():  # Once the device holds this job, later jobs tell of it.
            await self._publish(condition, "")
