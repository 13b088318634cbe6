"""The records of jobs. They are rows, so that every process sees them, and staff too."""

import asyncio
from collections.abc import Callable, Coroutine, Iterable
from contextlib import suppress
from datetime import timedelta
from typing import Any, TypeVar

from django.conf import settings
from django.db import Error
from django.utils import timezone

from printers.database import in_database
from printers.devices.device import Device, DeviceError, Document
from printers.models import Job
from printers.protocol.ipp import IppError, Message, clipped
from printers.protocol.ipp_codes import JobState, Status
from printers.protocol.ipp_printer import OPEN_JOB_SECONDS
from printers.protocol.ipp_requests import user_of

T = TypeVar("T")

HUNG_UP = "The PC hung up."
MOST_LISTED = 500
_CANCEL_CHECK_SECONDS = 1
_PATIENCE_SECONDS = 2
_PROGRESS = ("state", "seen_at", "started_at", "size", "problem", "is_deferred", "device_job")


def new_job(device: Device, request: Message, address: str, state: JobState) -> Job:
    title = request.operation_group.text("job-name") if settings.KEEP_JOB_TITLES else ""
    return Job(
        printer_id=device.printer_id,
        name=clipped(title, 255),
        user=user_of(request),
        address=clipped(address, 64),
        device="" if device.uri.is_raw else device.key,
        state=state,
        started_at=timezone.now() if state == JobState.PROCESSING else None,
    )


def record(job: Job) -> Job:
    others = Job.objects.filter(printer=job.printer_id)
    # A PC tries again every few seconds while a device is off. One line tells of that.
    others.filter(is_deferred=True, address=job.address, user=job.user).delete()
    job.save()
    for oldest_kept in others.order_by("-pk").values_list("pk", flat=True)[Job.KEPT - 1 : Job.KEPT]:
        others.filter(pk__lt=oldest_kept).exclude(state=JobState.PROCESSING).delete()
    return job


def move(job: Job, before: Iterable[JobState], state: JobState) -> bool:
    """Returns whether it was still in one of the states `before`."""
    job.state, job.seen_at = state, timezone.now()
    if state == JobState.PROCESSING:
        job.started_at = job.started_at or job.seen_at
    row = Job.objects.filter(pk=job.pk, state__in=before)
    return job.pk is None or bool(row.update(**{name: getattr(job, name) for name in _PROGRESS}))


async def quietly(work: Callable[..., T], *args: object) -> T | None:
    """A failing database must not hold up a job, or make its client send it again."""
    with suppress(Error, TimeoutError):
        return await asyncio.wait_for(in_database(work, *args), _PATIENCE_SECONDS)
    return None


async def carry(job: Job, document: Document, sending: Coroutine[Any, Any, T]) -> T:
    """Runs `sending` until it ends or the job is canceled. A failure is noted on the job."""
    task, earlier = asyncio.create_task(sending), job.size
    job.problem = HUNG_UP  # Unless anything else becomes of it.
    try:
        while not (await asyncio.wait([task], timeout=_CANCEL_CHECK_SECONDS))[0]:
            job.size = earlier + document.bytes_read
            if await quietly(_is_still_wanted, job) is False:
                raise IppError(Status.JOB_CANCELED, "The job was canceled.")
        result, job.problem = task.result(), ""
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


def is_shown_to(job: Job, request: Message, address: str) -> bool:
    """Whether its name and title are. A client that only asks often names no user."""
    is_named = bool(request.operation_group.text("requesting-user-name"))
    return job.address == address and (job.user == user_of(request) or not is_named)


def require_owner(job: Job, request: Message, address: str) -> None:
    # A job that the first release recorded has no address.
    if job.address not in ("", address) or job.user != user_of(request):
        raise IppError(Status.NOT_AUTHORIZED, "The job is another user's.")


def no_such_job() -> IppError:
    return IppError(Status.NOT_FOUND, "This printer has no such job.")


def has_ended() -> IppError:
    return IppError(Status.NOT_POSSIBLE, "The job has already ended.")


def tidy() -> None:
    """End jobs whose client or process is gone, and forget old ones."""
    now = timezone.now()
    silent = Job.objects.filter(seen_at__lt=now - timedelta(seconds=OPEN_JOB_SECONDS))
    if silent.exists():
        silent.filter(state__in=Job.ACTIVE).update(state=JobState.ABORTED)
        silent.filter(seen_at__lt=now - Job.KEPT_FOR).delete()
