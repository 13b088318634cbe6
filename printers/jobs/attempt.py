"""One attempt to send one job. It returns an outcome, which its lane records."""

import asyncio
import logging
import time
from contextlib import suppress
from typing import Any, NamedTuple
from uuid import UUID

from django.conf import settings
from django.db import Error

from drivers.storage.base import StorageError
from printers.devices import statuses, transports, vetting
from printers.devices.device import DeviceError, UnreachableError
from printers.devices.transports import ipp, ipp_client
from printers.devices.transports.contract import (
    BusyError,
    NotTakenError,
    OutgoingJob,
    Progress,
    RefusedError,
    Report,
    SetupError,
    Transfer,
    UnconfirmedError,
)
from printers.driverless.order import ConversionError
from printers.jobs import converting, counting, documents, fitness, following, store, tickets
from printers.jobs.converting import Converter, PreparedJob
from printers.jobs.documents import DamagedError
from printers.jobs.fitness import Destination
from printers.jobs.states import Event, Outcome
from printers.models import Job, OutputDevice
from printers.protocol.ipp import Message
from printers.protocol.ipp.printer import capabilities_of
from printers.runtime.database import commit_statement, in_database

logger = logging.getLogger(__name__)
Condition = OutputDevice.Condition

MOST_ATTEMPTS = 5
# A device that has acknowledged nothing for this long is shown as stopped. A sender that is
# shutting down does not wait for such a device.
_STALLED_SECONDS = 20
# Some devices confirm a job only after its last page. After the first of these times the printer is
# no longer shown as ready, and after the second the job is in doubt.
_UNSURE_SECONDS = 90
_CONFIRM_SECONDS = 600
_BRIEF_CONFIRM_SECONDS = 5  # For a printer whose jobs count as printed once they are sent.
# How long the connection then stays open. A device that is still waking up would drop the job if it
# sent a status report to a closed socket.
_LINGER_SECONDS = 600
_COUNT_SECONDS = 0.5  # How long the next job waits for the device's page count of this one.
# After one of these errors the device has printed nothing, so the attempt does not count.
_NOTHING_PRINTED_ERRORS = (UnreachableError, BusyError, SetupError, StorageError)
_DOUBT_ADVICE = (
    "If such jobs always do print on this device, turn on “Count a job as printed once it is "
    "sent” on the printer's page."
)


class Outlook(NamedTuple):
    """What a lane has learned of its device from earlier attempts."""

    is_proven: bool  # The device confirmed a job a moment ago.
    settle_seconds: float
    is_silent: bool
    skips_questions: bool  # The device has just been asked who it is, or has not answered.
    prepared: PreparedJob | None


class StoppedSendingError(Exception):
    """The job or its printer has changed, or the sender has lost the device or is shutting down."""


class Attempt:
    """Await `run`. Meanwhile the lane reads the attempt's progress, and may `interrupt` it."""

    def __init__(self, job: Job, target: Destination, outlook: Outlook) -> None:
        self.job = job
        self.target = target
        self.prepared = outlook.prepared
        self.vetting = vetting.Vetting(target.device, target.address, outlook.is_silent)
        self.is_preparing = False
        self.has_connected = False
        self.has_begun = False
        # These are known once `run` has returned.
        self.error: Exception | None = None
        self.count: counting.Plan | None = None  # Set if the pages are still to be counted.
        self.late_confirmation: asyncio.Task[bool] | None = None
        self.has_met_silence = False  # The job is in doubt, and the device has not reacted to it.

        self._outlook = outlook
        self._transfer: Transfer | None = None
        self._confirming_since: float | None = None
        self._task: asyncio.Task[Any] | None = None
        self._is_beginning = False
        self._is_interrupted = False
        self._counted: dict[str, Any] = {}

    @property
    def is_whole(self) -> bool:
        return bool(self._transfer and self._transfer.is_whole)

    @property
    def condition(self) -> str:
        """Return what this attempt shows of the device so far."""
        if self._transfer and self._transfer.stalled_seconds > _STALLED_SECONDS:
            return Condition.STOPPED
        return Condition.UNSURE if self._unconfirmed_seconds > _UNSURE_SECONDS else ""

    @property
    def _unconfirmed_seconds(self) -> float:
        return time.monotonic() - self._confirming_since if self._confirming_since else 0

    def interrupt(self) -> None:
        """Make `run` return soon. During its write to the database, ask again a moment later."""
        if self._task and not self._is_beginning and not self._is_interrupted:
            self._is_interrupted = True
            self._task.cancel()

    async def run(self, converter: Converter, sender_id: UUID) -> Outcome:
        self._task = asyncio.current_task()
        try:
            return await self._send(converter, sender_id)
        except asyncio.CancelledError:
            if not self._is_interrupted:
                raise
            self.error = StoppedSendingError()
        except (DeviceError, StorageError, ConversionError, StoppedSendingError) as error:
            self.error = error
        except Error:
            raise
        except Exception:
            logger.exception("Job %d could not be sent to %s", self.job.pk, self.job.device)
            self.error = DeviceError("Sending failed. The server's log has the cause.")
        finally:
            if self._transfer and not self.late_confirmation:
                # A sender that runs out of time to stop leaves the device a whole job to print.
                self._transfer.end(in_good_order=self.is_whole and not self.error)
        return self._outcome_of_failure(self.error)

    async def _send(self, converter: Converter, sender_id: UUID) -> Outcome:
        ticket = tickets.ticket_of(self.job)
        prepared = await self._prepare(converter, ticket)
        await self._vet(ticket)
        outgoing = self._outgoing(prepared)
        self._transfer = transfer = transports.transfer_of(outgoing, self.target.device)
        await transfer.connect()
        self.has_connected = True
        if not self._outlook.skips_questions:
            await self.vetting.once_connected()
        if not self._outlook.is_proven:  # Otherwise the write below overlaps with this wait.
            await transfer.settle()
        await outgoing.document.is_empty()  # Read first, so that no job begins if storage is down.
        start = outgoing.document.start
        await self._begin(sender_id)
        await transfer.send()
        self._counted, self.count = counting.count_or_plan(self.job, prepared, start, self.target)
        report = await self._confirmation(transfer)
        transfer.end(in_good_order=True)
        return await self._outcome_of(report)

    async def _prepare(self, converter: Converter, ticket: Message) -> PreparedJob:
        """Check that the job suits the printer as it is now, and convert the job if need be."""
        job = self.job
        key = converting.key_of(job, self.target)
        if self.prepared and self.prepared.made_for == key:
            return self.prepared
        self.prepared = None
        if not self.target.setup.is_known and (job.format or job.device_formats):
            await self._ask_for_formats()
        if unfit := fitness.why_unfit(job, ticket, self.target):
            raise ConversionError(unfit)
        self.is_preparing = bool(job.format)
        try:
            prepared = await converter.prepare(job, ticket, self.target)
        finally:
            self.is_preparing = False
        self.prepared = prepared
        return prepared

    async def _ask_for_formats(self) -> None:
        """Ask a device that was never polled, perhaps because it was off, what it can print."""
        try:
            polled = capabilities_of(await ipp_client.describe_patiently(self.target.device))
        except UnreachableError:
            raise
        except DeviceError as error:
            if self.job.device_formats:  # Otherwise the job was accepted for an unknown device.
                raise SetupError(error.detail) from error
        else:
            described = await in_database(Destination.load, self.job.printer_id, polled)
            if not described or described.device != self.target.device:
                raise StoppedSendingError
            self.target = described

    async def _vet(self, ticket: Message) -> None:
        """Make sure that the device is the known one, can print now, and will hold a held job."""
        if tickets.holds_in(ticket):
            abilities = await self.vetting.before_connecting(must_tell=fitness.HOLD_ABILITIES)
            if unfit := fitness.why_unhonoured(ticket, self.target, abilities):
                raise ConversionError(unfit)
        else:
            await self.vetting.before_connecting(skips_questions=self._outlook.skips_questions)

    def _outgoing(self, prepared: PreparedJob) -> OutgoingJob:
        spool, route = prepared.spool, prepared.route
        document = spool.open() if spool else documents.open_document(self.job, route.repeats)
        return OutgoingJob(
            number=self.job.pk,
            request=route.request,
            document=document,
            size=document.size or 0,
            settle_seconds=self._outlook.settle_seconds,
            may_be_unread=not self._outlook.is_proven and not self.target.is_printed_once_sent,
        )

    async def _begin(self, sender_id: UUID) -> None:
        self._is_beginning = True  # A write that is under way cannot be called off.
        try:
            revision = self.target.revision
            self.has_begun = await commit_statement(store.begin, self.job, sender_id, revision)
        finally:
            self._is_beginning = False
        if not self.has_begun:
            raise StoppedSendingError

    async def _confirmation(self, transfer: Transfer) -> Report:
        """Wait for the device to confirm the job, and longer while it is printing or jammed."""
        seconds = settings.DEVICE_TIMEOUT or _CONFIRM_SECONDS
        if self.target.is_printed_once_sent:
            seconds = min(seconds, _BRIEF_CONFIRM_SECONDS)
        self._confirming_since = time.monotonic()
        confirming = asyncio.create_task(transfer.confirmation())
        try:
            while not (await asyncio.wait([confirming], timeout=seconds))[0]:
                if not await is_occupied(self.job.printer_id):
                    self.late_confirmation = asyncio.create_task(_linger(transfer, confirming))
                    raise UnconfirmedError("The device did not confirm the job.")
            return confirming.result()
        finally:
            if not self.late_confirmation:
                confirming.cancel()

    async def _outcome_of(self, report: Report) -> Outcome:
        self._task = None  # The device has answered, so there is nothing left to interrupt.
        if report.progress == Progress.UNTOLD:
            note = "The device accepted the whole job, but gave no job number to track it by."
            return Outcome(Event.CONFIRM, note, self._counted)
        if report.progress == Progress.DONE and report.number and report.pages is None:
            with suppress(DeviceError, TimeoutError):
                async with asyncio.timeout(_COUNT_SECONDS):
                    asked = await ipp.ask(self.target.device, report.number, self.job.user)
                report = report._replace(pages=asked.pages, color_pages=asked.color_pages)
        handed_over = {"device_job": report.number, "device_job_identity": report.identity}
        outcome = following.ending_of(self.job, report) or Outcome(Event.HAND_OVER, "", handed_over)
        return outcome._replace(changes=self._counted | dict(outcome.changes))

    def _outcome_of_failure(self, error: Exception) -> Outcome:
        """Return whether the job has failed, may have printed, or is to be sent again."""
        job = self.job
        problem = error.detail if isinstance(error, DeviceError) else str(error)
        count, self.count = self.count, None
        if isinstance(error, ConversionError):
            return Outcome(Event.FAIL, problem, {"document_fault": error.reason})
        if isinstance(error, DamagedError | RefusedError):
            return Outcome(Event.FAIL, problem)
        if not self.has_begun:
            return Outcome()
        if isinstance(error, _NOTHING_PRINTED_ERRORS):
            return Outcome(Event.RETRY)
        if self.is_whole and not isinstance(error, NotTakenError):
            self.count = count
            return self._doubt(error, problem)._replace(changes=self._counted)
        if isinstance(error, StoppedSendingError):
            return Outcome(Event.RETRY, "Sending was stopped midway. Some pages may have printed.")
        if job.attempts + 1 < MOST_ATTEMPTS:
            return Outcome(Event.RETRY, problem, {"attempts": job.attempts + 1})
        problem = f"The device did not accept the whole job in {MOST_ATTEMPTS} tries. {problem}"
        return Outcome(Event.FAIL, problem, {"attempts": MOST_ATTEMPTS})

    def _doubt(self, error: Exception, problem: str) -> Outcome:
        """Return the outcome for a device that may have the whole job, but has not confirmed it."""
        is_trusted = self.target.is_printed_once_sent
        is_stopped = isinstance(error, StoppedSendingError)
        is_unanswered = self.late_confirmation or self._unconfirmed_seconds > _STALLED_SECONDS
        self.has_met_silence = bool(is_stopped or is_unanswered) and not is_trusted
        if is_stopped:
            problem = (
                f"Sending was stopped, but {self.target.name} had already been sent all of it."
            )
            return Outcome(Event.LOSE_TRACK, problem)
        advice = "" if is_trusted else _DOUBT_ADVICE
        return following.doubt(self.job, self.target, f"The whole job was sent. {problem} {advice}")


async def _linger(transfer: Transfer, confirming: "asyncio.Task[Report]") -> bool:
    """Keep the connection open, and return whether the device confirms the job after all."""
    try:
        return (await asyncio.wait_for(confirming, _LINGER_SECONDS)).progress == Progress.DONE
    except (TimeoutError, DeviceError):
        return False
    finally:
        transfer.end(in_good_order=True)


async def is_occupied(printer_id: int) -> bool:
    """Return whether the printer's device was printing or jammed when it was last polled."""
    try:
        return await in_database(statuses.is_occupied, printer_id)
    except Error:
        return False
