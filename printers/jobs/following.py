"""Polls an IPP device that has accepted a job, until the device says what has become of the job."""

import time
from typing import Any

from django.conf import settings
from django.utils import timezone

from printers.devices import vetting
from printers.devices.device import DeviceError, TurnedAwayError, UnreachableError
from printers.devices.observing import BUSY_AFTER_JOB
from printers.devices.transports import ipp
from printers.devices.transports.contract import Progress, Report
from printers.jobs.fitness import Destination
from printers.jobs.states import Event, Outcome, Stage
from printers.models import Job, OutputDevice
from printers.models.usage import CountedBy
from printers.protocol.device.identity import is_same_job

Condition = OutputDevice.Condition

# The pause between two polls grows with the job's age, between these limits in seconds.
_SHORTEST_PAUSE = 0.02
_LONGEST_PAUSE = 5
_SILENT_SECONDS = 600  # How long a device may be silent before its job is in doubt.
_CANCEL_SECONDS = 30  # How long a device may take to confirm a cancellation.
# In less time than this, a device cannot restart and give the job's number to another job.
_RESTART_SECONDS = 15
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
_RECALLED = Outcome(
    Event.RECALL, "The job was taken back from a device. Some pages may have printed."
)
_NOT_CANCELED = (
    "The device was off, and may have given the job's number to another job, so it was not asked "
    "to cancel. It may still print the job."
)
_UNREPORTED = "The device accepted the whole job, but does not report when a job has printed."
_SILENT = "The device accepted the job, but is not answering now."
_UNANSWERED = "The device accepted the job, but does not say how it is going."


def ending_of(job: Job, report: Report) -> Outcome | None:
    """Return the job's outcome, if the device's report says that the job has ended."""
    if report.progress not in _ENDINGS:
        return None
    event, problem = _ENDINGS[report.progress]
    if event == Event.STOP and job.stage == Stage.CANCELING:
        problem = ""  # The device has done as it was asked.
    count: dict[str, Any] = {}
    if report.pages:  # Many devices report 0 pages for every job, so 0 is not a count.
        count = {"pages": report.pages, "counted_by": CountedBy.DEVICE}
        if report.color_pages is not None:
            count["color_pages"] = report.color_pages
    return Outcome(event, problem.format(report.message).strip(), count)


def doubt(job: Job, target: Destination, problem: str) -> Outcome:
    """Return the outcome of a job that the device may have whole, but has not confirmed."""
    if target.is_printed_once_sent and job.stage != Stage.CANCELING:
        return Outcome(Event.CONFIRM, f"Counted as printed because it was sent. {problem}".strip())
    return Outcome(Event.LOSE_TRACK, problem.strip())


class Follower:
    """Polls a device about one job, and passes on a request to cancel or move the job."""

    def __init__(self, job: Job, target: Destination, *, is_resumed: bool) -> None:
        """`is_resumed` means that an earlier sender sent the job, which went unwatched since."""
        self.job = job
        self.condition = ""  # What the last poll has shown of the device.
        self.target = target
        self._began_at = self._heard_at = time.monotonic()
        # Whether polls were missed, in which time the device may have restarted.
        self._has_gap = is_resumed
        self._unwatched_seconds = abs((timezone.now() - job.seen_at).total_seconds()) * is_resumed
        self._was_unreachable = self._may_be_anothers = False
        self._last_progress = Progress.PRINTING
        self._canceling_since: float | None = None
        self._is_cancel_accepted = False

    @property
    def pause(self) -> float:
        """Return how long to wait before the next poll."""
        return min(max((time.monotonic() - self._began_at) / 20, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    @property
    def _is_unwanted(self) -> bool:
        return self.job.stage == Stage.CANCELING or bool(self.job.moving_to)

    async def poll(self) -> Outcome:
        """Ask the device about the job, and return what to record."""
        job, device, now = self.job, self.target.device, time.monotonic()
        try:
            report = await ipp.ask(device, job.device_job or 0, job.user)
            if ending := await self._ending(report, now):
                return ending
            if self._is_unwanted and self._may_be_anothers:
                return Outcome(Event.LOSE_TRACK, _NOT_CANCELED)
            if self._is_unwanted and not self._is_cancel_accepted:
                self._is_cancel_accepted = await ipp.cancel(device, job.device_job or 0, job.user)
        except DeviceError as error:
            self._has_gap = True
            self._was_unreachable |= isinstance(error, UnreachableError)
            return self._overdue(now) or self._note_failure(error, now)
        self._last_progress = report.progress
        self._heard_at, self._has_gap, self._unwatched_seconds = now, False, 0
        self.condition = Condition.STOPPED if report.progress == Progress.STOPPED else ""
        return self._overdue(now) or self._note(
            _NOTES.get(report.progress, ""),
            is_held=report.progress == Progress.HELD,
            device_job_identity=(job.device_job_identity or {}) | report.identity,
        )

    async def _ending(self, report: Report, now: float) -> Outcome | None:
        """Return the job's outcome, unless the device still has the job."""
        if report.progress in (Progress.FORGOTTEN, Progress.UNTOLD):
            return await self._end_unreported()
        known = self.job.device_job_identity or {}
        is_ours = is_same_job(known, report.identity, may_have_restarted=self._has_gap)
        if is_ours is None:
            unheard_seconds = now - self._heard_at + self._unwatched_seconds
            is_ours = not self._has_gap or unheard_seconds < _RESTART_SECONDS
            self._may_be_anothers = self._was_unreachable
        if not is_ours:
            problem = "The device may have restarted, and given the job's number to another job."
            return doubt(self.job, self.target, problem)
        is_dropped = report.progress == Progress.CANCELED or (
            report.progress == Progress.ABORTED and self._is_cancel_accepted
        )
        return _RECALLED if self.job.moving_to and is_dropped else ending_of(self.job, report)

    async def _end_unreported(self) -> Outcome:
        """End a job about which the device says nothing, although the device answers.

        Some devices forget a job as soon as it has printed. A device that restarts also forgets its
        jobs, but a restart takes long enough to show as a missed poll.
        """
        if self._is_cancel_accepted:
            return _RECALLED if self.job.moving_to else Outcome(Event.STOP)
        if self._last_progress == Progress.PRINTING and not self._has_gap:
            if await vetting.has_stopped(self.target.device):
                return doubt(self.job, self.target, "The device has stopped, and dropped the job.")
            return Outcome(Event.CONFIRM, _UNREPORTED)
        return doubt(self.job, self.target, "The device has lost the job, and may have restarted.")

    def _note_failure(self, error: DeviceError, now: float) -> Outcome:
        if not isinstance(error, UnreachableError):
            self.condition = ""
            return self._note(f"{_UNANSWERED} {error.detail}")
        is_recent = now - self._began_at < BUSY_AFTER_JOB.total_seconds()
        is_busy = is_recent and isinstance(error, TurnedAwayError)
        self.condition = Condition.BUSY if is_busy else Condition.OFF
        return self._note(_SILENT)

    def _overdue(self, now: float) -> Outcome | None:
        """Return the outcome of a job for which a timeout has passed."""
        if self.job.is_held and self._has_gap and not self.job.moving_to:
            self._canceling_since = None  # A held job outlasts a restart, so it is cancelled then.
        elif self._is_unwanted:
            self._canceling_since = self._canceling_since or now
        if self._canceling_since and now - self._canceling_since > _CANCEL_SECONDS:
            problem = "The device has not confirmed the cancellation, and may still print the job."
        elif now - self._heard_at > _SILENT_SECONDS:
            problem = "The device accepted the job, and then stopped answering."
        elif now - self._began_at > settings.MAX_WAIT_HOURS * 3600:
            problem = f"The device has not printed the job in {settings.MAX_WAIT_HOURS} hours."
        else:
            return None
        return Outcome(Event.LOSE_TRACK, problem)

    def _note(self, problem: str, **fields: Any) -> Outcome:
        """Return an outcome that stores these values, unless the job has them already."""
        changes = {name: each for name, each in fields.items() if getattr(self.job, name) != each}
        is_news = changes or problem != self.job.problem
        return Outcome(Event.NOTE, problem, changes) if is_news else Outcome()
