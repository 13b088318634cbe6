"""Keeps Job rows for jobs that a program sends by itself, bypassing the queue."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from django.db import Error
from django.utils import timezone

from printers.database import in_database
from printers.devices.device import Device, DeviceError, Document
from printers.jobs import _accepting, _tidying
from printers.jobs._accepting import has_ended
from printers.jobs._describing import is_shown_to
from printers.jobs._operations import MOST_LISTED, no_such_job, require_owner
from printers.models import Job
from printers.protocol.ipp import IppError, Message, clipped
from printers.protocol.ipp_codes import JobState, Status

__all__ = [
    "HUNG_UP",
    "MOST_LISTED",
    "carry",
    "has_ended",
    "is_shown_to",
    "move",
    "new_job",
    "no_such_job",
    "quietly",
    "record",
    "require_owner",
    "tidy",
]

T = TypeVar("T")

HUNG_UP = "The PC hung up."
_CANCEL_CHECK_SECONDS = 1
_DATABASE_TIMEOUT_SECONDS = 2
_PROGRESS = ("state", "seen_at", "started_at", "size", "problem", "is_deferred", "device_job")


def new_job(device: Device, request: Message, address: str, state: JobState) -> Job:
    job = _accepting.new_job(device, request, address)
    job.device = "" if device.uri.is_raw else device.key
    job.state = state
    job.started_at = timezone.now() if state == JobState.PROCESSING else None
    return job


def record(job: Job) -> Job:
    # A PC tries again every few seconds while a device is off. Keep only the latest of those rows.
    same_sender = {"printer": job.printer_id, "address": job.address, "user": job.user}
    Job.objects.filter(is_deferred=True, **same_sender).delete()
    job.save()
    _tidying.forget_old_jobs()
    return job


def move(job: Job, before: Iterable[JobState], state: JobState) -> bool:
    """Move the job to `state`. Return False, saving nothing, if its row is not in `before`."""
    job.state, job.seen_at = state, timezone.now()
    if state == JobState.PROCESSING:
        job.started_at = job.started_at or job.seen_at
    row = Job.objects.filter(pk=job.pk, state__in=before)
    return job.pk is None or bool(row.update(**{name: getattr(job, name) for name in _PROGRESS}))


async def quietly(work: Callable[..., T], *args: object) -> T | None:
    """Run database work, and return None if the work fails or times out.

    A failing database must not hold up a job, or make the client send the job again.
    """
    with suppress(Error, TimeoutError):
        return await asyncio.wait_for(in_database(work, *args), _DATABASE_TIMEOUT_SECONDS)
    return None


async def carry(job: Job, document: Document, sending: Coroutine[Any, Any, T]) -> T:
    """Run `sending` until it ends or the job is cancelled. Record any failure on the job."""
    task = asyncio.create_task(sending)
    earlier = job.size
    job.problem = HUNG_UP  # This stays only if the task neither succeeds nor raises an IppError.
    try:
        while not (await asyncio.wait([task], timeout=_CANCEL_CHECK_SECONDS))[0]:
            job.size = earlier + document.bytes_read
            if await quietly(_is_still_wanted, job) is False:
                raise IppError(Status.JOB_CANCELED, "The job was cancelled.")
        result = task.result()
        job.problem = ""
    except IppError as error:
        job.problem = clipped(error.detail if isinstance(error, DeviceError) else str(error), 500)
        raise
    finally:
        job.size = earlier + document.bytes_read
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
    return result


def _is_still_wanted(job: Job) -> bool:
    row = Job.objects.filter(pk=job.pk, state=JobState.PROCESSING)
    return job.pk is None or bool(row.update(seen_at=timezone.now(), size=job.size))


def tidy() -> None:
    _tidying.end_overdue_jobs()
    _tidying.forget_old_jobs()
