"""Sends jobs at once, as the released modules in this folder promise, with the current code."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from printers.database import write_in_database
from printers.devices import transports
from printers.devices.device import Device, DeviceError, Document
from printers.devices.transports import OutgoingJob, UnconfirmedError
from printers.jobs import _operations, _running, _states
from printers.jobs._states import Event, Stage
from printers.models import Job
from printers.protocol.ipp import Message
from printers.protocol.ipp_codes import CARRIES_A_DOCUMENT, GroupTag, Status
from printers.protocol.ipp_requests import Addresses, job_number

_CHUNK_BYTES = 256 * 1024


async def perform(
    device: Device, request: Message, document: Document, addresses: Addresses
) -> Message:
    """Answer a job operation, and return only once the device has the document, if there is one."""
    answer = await _operations.perform(device, request, document, addresses)
    number = job_number(answer.group(GroupTag.JOB))
    if number and request.code in CARRIES_A_DOCUMENT:
        await deliver(number, is_retried=True)
    return answer


async def deliver(job_id: int, *, is_retried: bool) -> Job | None:
    """Send a queued job now. If the job cannot be sent, remove it from the queue and raise.

    The released callers take an error to mean that the job will not print. `is_retried` says that
    the client will send the job again.
    """
    job = await _running.deliver_now(job_id)
    if job and job.stage == Stage.WAITING and not job.printer.holds_jobs:
        problem = job.details or job.outcome
        is_busy = job.device_condition == "busy"
        changes = {"problem": problem, "is_deferred": is_retried}
        if await write_in_database(_states.move, job, Event.EXPIRE, **changes):
            await write_in_database(_states.move, job, Event.DISCARD)
            raise DeviceError(problem, Status.BUSY if is_busy else Status.SERVICE_UNAVAILABLE)
    if job and job.stage == Stage.FAILED:
        raise DeviceError(job.problem)
    return job


async def send_unqueued(device: Device, job: OutgoingJob) -> None:
    """Send a job that has no Job row.

    If the device has the whole job but does not confirm it, no error is raised. There is no row on
    which to record the doubt, and an error would make the caller print the job twice.
    """
    job.needs_confirmation = False
    try:
        await transports.send(device, job)
    except DeviceError as error:
        if not job.is_whole or type(error) not in (DeviceError, UnconfirmedError):
            raise


@asynccontextmanager
async def measured(
    document: Document, check: Callable[[int], None] = lambda size: None
) -> AsyncIterator[Document]:
    """Yield the document with a known size, which every transport needs.

    A document of unknown size is spooled to a temporary file. `check` is called with the size so
    far, and may raise.
    """
    if document.size is not None:
        yield document
        return
    with tempfile.TemporaryFile() as file:
        while chunk := await document.read():
            check(document.bytes_read)
            await asyncio.to_thread(file.write, chunk)
        file.seek(0)
        yield Document(b"", lambda: asyncio.to_thread(file.read, _CHUNK_BYTES), document.bytes_read)
