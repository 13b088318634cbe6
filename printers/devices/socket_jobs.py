"""IPP's job operations for socket:// devices. Jobs are rows, so every process sees them."""

import asyncio
from contextlib import suppress
from datetime import datetime, timedelta

from django.db import Error
from django.db.models import QuerySet
from django.utils import timezone

from printers.database import in_database
from printers.devices import socket_device
from printers.devices.device import Device, DeviceError, Document
from printers.devices.status import record_contact
from printers.models import SocketJob
from printers.protocol.ipp import Attributes, Group, IppError, Message, Value, clipped, values
from printers.protocol.ipp_codes import GroupTag, JobState, Operation, Status, Tag
from printers.protocol.ipp_printer import OPEN_JOB_SECONDS, up_time
from printers.protocol.ipp_requests import Addresses, requested, respond, target_job

# Create-Job works but is not advertised. It succeeds while the device is off, and CUPS then takes
# the failure of Send-Document for the end of its job.
CAPABILITIES = {"operations-supported": values(Tag.ENUM, Operation.PRINT_JOB)}

_ACTIVE = (JobState.PENDING, JobState.PROCESSING)
_KEPT_FOR = timedelta(days=1)
_MOST_LISTED = 500
_CANCEL_CHECK_SECONDS = 1
_BRIEF: tuple[str, ...] = ("job-id", "job-uri", "job-state", "job-state-reasons")
_REASONS = {
    JobState.PENDING: "job-incoming",
    JobState.PROCESSING: "job-printing",
    JobState.CANCELED: "job-canceled-by-user",
    JobState.ABORTED: "aborted-by-system",
    JobState.COMPLETED: "job-completed-successfully",
}


async def perform(
    device: Device, request: Message, document: Document, addresses: Addresses
) -> Message:
    if request.operation_group.text("compression") not in ("", "none"):
        raise IppError(Status.COMPRESSION_NOT_SUPPORTED, "Send the document uncompressed.")
    ignored = _ignored_options(request)
    if ignored and request.operation_group.number("ipp-attribute-fidelity"):
        return respond(request, *ignored, status=Status.ATTRIBUTES_NOT_SUPPORTED)
    jobs = SocketJob.objects.filter(printer=device.printer_id)
    found, default = [], _BRIEF
    match request.code:
        case Operation.CREATE_JOB:
            found = [await in_database(_create, device, request)]
        case Operation.PRINT_JOB:
            found = [await _print_job(device, request, document)]
        case Operation.SEND_DOCUMENT:
            found = [await _send_document(device, jobs, request, document)]
        case Operation.CANCEL_JOB:
            job = await in_database(_own_job, jobs, request)
            if not await in_database(_move, job, _ACTIVE, JobState.CANCELED):
                raise IppError(Status.NOT_POSSIBLE, "The job has already ended.")
        case Operation.GET_JOB_ATTRIBUTES:
            found, default = [await in_database(_job, jobs, request)], ("all",)
        case Operation.GET_JOBS:
            found, default = await in_database(_list, jobs, request), _BRIEF[:2]
    described = (requested(request, _attributes(job, addresses), default) for job in found)
    groups = (Group(GroupTag.JOB, attributes) for attributes in described)
    status = Status.OK_IGNORED_ATTRIBUTES if ignored else Status.OK
    return respond(request, *ignored, *groups, status=status)


def _ignored_options(request: Message) -> list[Group]:
    """The bytes go through unchanged, so no option but a single copy can be honoured."""
    job = request.group(GroupTag.JOB)
    names = [name for name in job.attributes if (name, job.number(name)) != ("copies", 1)]
    unsupported = {name: values(Tag.UNSUPPORTED, b"") for name in names}
    return [Group(GroupTag.UNSUPPORTED, unsupported)] if names else []


async def _print_job(device: Device, request: Message, document: Document) -> SocketJob:
    job = await in_database(_create, device, request)
    try:
        return await _print(device, job, document)
    except DeviceError:
        # The client will send it anew. CUPS would drop its job on seeing this one aborted.
        with suppress(Error):
            await in_database(job.delete)
        raise


async def _send_document(
    device: Device, jobs: QuerySet[SocketJob], request: Message, document: Document
) -> SocketJob:
    job = await in_database(_own_job, jobs, request)
    document.start = await document.read()
    if job.state == JobState.COMPLETED:
        # A client may send its one document as not the last, and then an empty last one.
        if document.start:
            raise IppError(Status.MULTIPLE_DOCUMENTS_NOT_SUPPORTED, "A job takes one document.")
        return job
    return await _print(device, job, document)


async def _print(device: Device, job: SocketJob, document: Document) -> SocketJob:
    if not await in_database(_move, job, (JobState.PENDING,), JobState.PROCESSING):
        raise IppError(Status.NOT_POSSIBLE, "The job has already begun or ended.")
    sending = asyncio.create_task(socket_device.send(device, document))
    state, problem = JobState.ABORTED, None
    try:
        while not (await asyncio.wait([sending], timeout=_CANCEL_CHECK_SECONDS))[0]:
            with suppress(Error):
                if not await in_database(_move, job, (JobState.PROCESSING,), JobState.PROCESSING):
                    raise IppError(Status.JOB_CANCELED, "The job was canceled.")
        sending.result()
        state, problem = JobState.COMPLETED, ""
    except DeviceError as error:
        state, problem = JobState.PENDING, error.detail
        raise
    finally:
        sending.cancel()
        # Once the device has the job, a failing database must not make the client send it again.
        with suppress(Error):
            await in_database(_move, job, (JobState.PROCESSING,), state)
            if problem is not None:
                await in_database(record_contact, device, problem)
    return job


def _create(device: Device, request: Message) -> SocketJob:
    name = clipped(request.operation_group.text("job-name"), 255) or "Untitled"
    return SocketJob.objects.create(
        printer_id=device.printer_id, name=name, user=_user(request), state=JobState.PENDING
    )


def _move(job: SocketJob, before: tuple[JobState, ...], state: JobState) -> bool:
    job.state, job.seen_at = state, timezone.now()
    if state == JobState.PROCESSING:
        job.started_at = job.started_at or job.seen_at
    row = SocketJob.objects.filter(pk=job.pk, state__in=before)
    return bool(row.update(state=state, seen_at=job.seen_at, started_at=job.started_at))


def _job(jobs: QuerySet[SocketJob], request: Message) -> SocketJob:
    if job := jobs.filter(pk=target_job(request)).first():
        return job
    raise IppError(Status.NOT_FOUND, "This printer has no such job.")


def _own_job(jobs: QuerySet[SocketJob], request: Message) -> SocketJob:
    job = _job(jobs, request)
    if job.user != _user(request):
        raise IppError(Status.NOT_AUTHORIZED, "The job is another user's.")
    return job


def _list(jobs: QuerySet[SocketJob], request: Message) -> list[SocketJob]:
    operation = request.operation_group
    choices = {
        "not-completed": jobs.filter(state__in=_ACTIVE).order_by("pk"),
        "completed": jobs.exclude(state__in=_ACTIVE).order_by("-pk"),
        "all": jobs.order_by("-pk"),
    }
    which = operation.text("which-jobs") or "not-completed"
    if which not in choices:
        raise IppError(Status.ATTRIBUTES_NOT_SUPPORTED, f"which-jobs is {' or '.join(choices)}.")
    jobs = choices[which]
    jobs = jobs.filter(user=_user(request)) if operation.number("my-jobs") else jobs
    return list(jobs[: min(max(operation.number("limit") or _MOST_LISTED, 1), _MOST_LISTED)])


def _user(request: Message) -> str:
    return clipped(request.operation_group.text("requesting-user-name"), 255) or "anonymous"


def _attributes(job: SocketJob, addresses: Addresses) -> Attributes:
    def moment(time: datetime | None) -> list[Value]:
        return values(Tag.INTEGER, up_time(time.timestamp())) if time else values(Tag.NO_VALUE, b"")

    return {
        "job-id": values(Tag.INTEGER, job.pk),
        "job-uri": values(Tag.URI, addresses.job(job.pk)),
        "job-printer-uri": values(Tag.URI, addresses.printer),
        "job-name": values(Tag.NAME, job.name),
        "job-originating-user-name": values(Tag.NAME, job.user),
        "job-state": values(Tag.ENUM, job.state),
        "job-state-reasons": values(Tag.KEYWORD, _REASONS[JobState(job.state)]),
        "job-printer-up-time": moment(timezone.now()),
        "time-at-creation": moment(job.created_at),
        "time-at-processing": moment(job.started_at),
        "time-at-completed": moment(None if job.state in _ACTIVE else job.seen_at),
    }


def tidy() -> None:
    """End jobs whose client or process is gone, and forget old ones."""
    now = timezone.now()
    silent = SocketJob.objects.filter(seen_at__lt=now - timedelta(seconds=OPEN_JOB_SECONDS))
    if silent.exists():
        silent.filter(state__in=_ACTIVE).update(state=JobState.ABORTED)
        silent.filter(seen_at__lt=now - _KEPT_FOR).delete()
