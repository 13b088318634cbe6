"""Decides from a lane's attempts when its device is tried next, and shows its condition."""

import time
from contextlib import suppress
from datetime import timedelta
from uuid import UUID

from django.db import Error
from django.utils import timezone

from printers.devices import statuses
from printers.devices.device import DeviceError, TlsError, TurnedAwayError
from printers.devices.observing import BUSY_AFTER_JOB
from printers.devices.transports.contract import (
    BusyError,
    NotAcceptingError,
    QueueRefusedError,
    SetupError,
)
from printers.devices.vetting import NO_LIFE, HeldBackError
from printers.jobs import store
from printers.jobs.attempt import Attempt, Outlook, StoppedSendingError, is_occupied
from printers.jobs.converting import PreparedJob
from printers.jobs.fitness import Destination
from printers.jobs.states import Stage
from printers.models import OutputDevice
from printers.runtime.clock import is_recent
from printers.runtime.database import write_in_database

Condition = OutputDevice.Condition

SKIP_SECONDS = 8  # How long the jobs of a printer with wrong settings are skipped.
# The first and the longest pause in seconds before a device is tried again. A job must start within
# 15 seconds of its device's return.
_BUSY_PAUSES = 0.1, 3.0
_FAULT_PAUSES = 1.0, 8.0
# Long pauses end on multiples of this many seconds, because retrying many devices together takes
# far less processor time.
_RETRY_GRID = 5
_BROKEN_PAUSE = 1  # The seconds to wait after a broken send. They double with each attempt.
# The pause after two jobs in a row have gone into doubt. It doubles with each further one.
_DOUBT_PAUSES = 5.0, 600.0
_UNDECIDED_SECONDS = 3  # How long a device may refuse connections before it is shown as off.
_PROVEN_FOR = timedelta(seconds=10)  # How long after a successful send the device counts as proven.
# A device's moment to hang up halves with each job in a row that it takes, down to the second of
# these times. For a device that has ever hung up, it goes down only to the third.
_SETTLE_SECONDS, _LEAST_SETTLE_SECONDS, _WARY_SETTLE_SECONDS = 0.1, 0.002, 0.05
# How long a device is not asked who it is, after it has answered and after it has not.
_ANSWER_HOLDS_SECONDS, _UNANSWERED_SECONDS = 3, 30
_RENEW_SECONDS = 300  # How often an unchanged condition is written again.
_UNCONFIRMED = "The device has received a job, and has not confirmed it yet."
_MANY_DOUBTS = (
    "Several jobs in a row have gone into doubt, so the device gets the next ones more and more "
    "slowly. If its jobs do print, turn on “Count a job as printed once it is sent”."
)


class Pace:
    """One lane's experience of its device."""

    def __init__(self, device: OutputDevice, sender_id: UUID) -> None:
        self.retry_at = 0.0
        self._key = device.key
        self._sender_id = sender_id
        self._took_job_at = device.took_job_at
        self._is_silent = device.is_silent
        self._condition = ""
        self._pause = 0.0
        self._successes = self._doubts = 0  # Each in a row.
        self._has_hung_up = False
        self._turned_away_at: float | None = None
        self._unasked_until = 0.0
        self._prepared: PreparedJob | None = None
        # What was last written, and when. The key is a printer's ID for that printer's status, or
        # None for the `OutputDevice` row.
        self._shown: dict[int | None, tuple[object, float]] = {}

    @property
    def is_flowing(self) -> bool:
        return self._successes > 0

    @property
    def fault(self) -> str:
        return self._condition if self._condition in (Condition.STOPPED, Condition.OFF) else ""

    def outlook(self, target: Destination) -> Outlook:
        """Return what the next attempt should know."""
        is_proven = self.is_flowing and is_recent(self._took_job_at, _PROVEN_FOR)
        least = _WARY_SETTLE_SECONDS if self._has_hung_up else _LEAST_SETTLE_SECONDS
        halvings = min(self._successes, 10) if is_proven else 0
        prepared, self._prepared = self._prepared, None
        return Outlook(
            is_proven=is_proven,
            settle_seconds=max(_SETTLE_SECONDS / 2**halvings, least),
            is_silent=self._is_silent and not target.is_printed_once_sent,
            skips_questions=time.monotonic() < self._unasked_until,
            prepared=prepared,
        )

    async def learn_from(self, attempt: Attempt) -> None:
        """Take in an attempt whose outcome has been recorded."""
        job, error, now = attempt.job, attempt.error, time.monotonic()
        self._successes = 0 if error else self._successes + 1
        self._is_silent = attempt.vetting.is_silent or attempt.has_met_silence
        self._prepared = attempt.prepared if job.stage == Stage.WAITING else None
        if attempt.vetting.is_answered is False and not isinstance(error, BusyError):
            self._unasked_until = now + _UNANSWERED_SECONDS
        elif attempt.vetting.is_answered and isinstance(error, TurnedAwayError):
            # Some devices turn a connection away just after any other, also after a question.
            self._unasked_until = now + _ANSWER_HOLDS_SECONDS
        elif attempt.has_begun and self._unasked_until < now + _ANSWER_HOLDS_SECONDS:
            self._unasked_until = 0
        if attempt.has_begun and job.stage != Stage.WAITING:
            await self._after_job(attempt)
        elif isinstance(error, StoppedSendingError):
            await self.show_progress("")
        elif job.stage == Stage.WAITING and not isinstance(error, SetupError | TlsError):
            await self._after_failure(attempt)

    async def _after_job(self, attempt: Attempt) -> None:
        """The job has left the queue, so the next one is tried at once, unless doubts pile up."""
        self._took_job_at = timezone.now()
        self._turned_away_at = None
        self._pause = 0
        is_doubtful = attempt.error and attempt.job.stage == Stage.IN_DOUBT
        self._doubts = self._doubts + 1 if is_doubtful else 0
        if self._doubts > 1:
            first, longest = _DOUBT_PAUSES
            self.retry_at = time.monotonic() + min(first * 2 ** min(self._doubts - 2, 10), longest)
            await self.show_refusal(attempt.job.printer_id, _MANY_DOUBTS, Condition.SILENT)
        elif self._is_silent and not isinstance(attempt.error, StoppedSendingError):
            await self.show_refusal(attempt.job.printer_id, NO_LIFE, Condition.SILENT)
        else:
            await self._show(attempt.target, "", "")

    async def _after_failure(self, attempt: Attempt) -> None:
        """The job is still waiting, so decide when to try the device again."""
        target, error = attempt.target, attempt.error
        self._has_hung_up |= isinstance(error, TurnedAwayError) and attempt.has_connected
        if not isinstance(error, DeviceError):
            self._back_off(_FAULT_PAUSES)
            await self._show(None, Condition.ERROR, str(error))
        elif isinstance(error, HeldBackError):
            self._back_off(_FAULT_PAUSES)
            if error.condition == Condition.STOPPED:
                await self._show(None, error.condition, error.detail)
            else:
                await self.show_refusal(target.printer_id, error.detail, error.condition)
        elif await self._is_busy(target, error):
            self._back_off(_BUSY_PAUSES)
            await self._show(target, Condition.BUSY, "")
        elif isinstance(error, TurnedAwayError) and self._is_too_soon_to_tell():
            self.retry_at = time.monotonic() + _UNDECIDED_SECONDS / 4
        elif isinstance(error, QueueRefusedError | NotAcceptingError):
            self._back_off(_FAULT_PAUSES)
            await self._show(target, Condition.ERROR, error.detail)
        elif not attempt.has_begun or isinstance(error, TurnedAwayError):
            self._back_off(_FAULT_PAUSES)
            await self._show(target, Condition.OFF, error.detail)
        else:
            self.retry_at = time.monotonic() + _BROKEN_PAUSE * 2 ** max(attempt.job.attempts - 1, 0)
            await self._show(target, "", "")

    async def _is_busy(self, target: Destination, error: DeviceError) -> bool:
        """Return whether the error means that the device is busy, rather than off or faulty."""
        if not isinstance(error, TurnedAwayError | NotAcceptingError):
            return isinstance(error, BusyError)
        if is_recent(self._took_job_at, BUSY_AFTER_JOB):
            return True
        return self._condition != Condition.OFF and await is_occupied(target.printer_id)

    def _is_too_soon_to_tell(self) -> bool:
        """Return whether the device began to refuse connections only a moment ago.

        Such a device need not be off: it also refuses briefly after any other client's request.
        """
        self._turned_away_at = self._turned_away_at or time.monotonic()
        return time.monotonic() - self._turned_away_at < _UNDECIDED_SECONDS

    def _back_off(self, pauses: tuple[float, float]) -> None:
        first, longest = pauses
        self._pause = min(max(1.5 * self._pause, first), longest)
        self.retry_at = time.monotonic() + self._pause
        if self._pause > _RETRY_GRID:
            self.retry_at += -self.retry_at % _RETRY_GRID

    async def show_progress(self, condition: str) -> None:
        """Show what a job that is under way says of the device."""
        await self._show(None, condition, _UNCONFIRMED if condition == Condition.UNSURE else "")

    async def show_refusal(
        self, printer_id: int, problem: str, condition: str = Condition.ERROR
    ) -> None:
        """Show at once that a printer's jobs wait for staff, without awaiting the next poll."""
        if self._is_news(None, (condition, problem, self._is_silent)):
            with suppress(Error):
                is_unproven = condition != Condition.STRANGER
                await write_in_database(statuses.record_refusal, printer_id, problem, is_unproven)
            await self._show(None, condition, problem)

    async def _show(self, target: Destination | None, condition: str, problem: str) -> None:
        """Store the device's condition for pages and clients, unless it is stored already.

        With a `target`, also update the status of that printer.
        """
        self._condition = condition
        with suppress(Error):
            if self._is_news(None, shown := (condition, problem, self._is_silent)):
                await write_in_database(
                    store.claimed(self._key, self._sender_id).update,
                    condition=condition,
                    problem=problem,
                    is_silent=self._is_silent,
                )
                self._shown[None] = shown, time.monotonic()
                if condition and not target:  # The printers' statuses may follow this condition.
                    self._shown = {None: self._shown[None]}
            # An IPP device's status comes from polling, which tells more than a job does.
            if target and target.device.uri.is_raw and self._is_news(target.printer_id, problem):
                is_answering = condition == Condition.ERROR
                await write_in_database(
                    statuses.record_contact, target.device, problem, is_answering
                )
                self._shown[target.printer_id] = problem, time.monotonic()

    def _is_news(self, printer_id: int | None, news: object) -> bool:
        shown, written_at = self._shown.get(printer_id, (None, 0.0))
        return shown != news or time.monotonic() - written_at > _RENEW_SECONDS

    async def release(self) -> None:
        """Give the device up, with what the next lane should know of it."""
        kept = {"took_job_at": self._took_job_at, "is_silent": self._is_silent}
        row = store.claimed(self._key, self._sender_id)
        with suppress(Error):
            await write_in_database(row.update, sender=None, condition="", problem="", **kept)
