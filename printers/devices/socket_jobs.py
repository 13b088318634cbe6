"""IPP's job operations for socket:// and lpd:// devices, which keep no record of jobs."""

from datetime import datetime

from django.db.models import QuerySet
from django.utils import timezone

from printers.database import in_database
from printers.devices import jobs, lpd_device, socket_device
from printers.devices.device import Device, DeviceError, Document
from printers.devices.jobs import tidy
from printers.devices.status import record_contact
from printers.models import Job
from printers.protocol.ipp import Attributes, Group, IppError, Message, Value, values
from printers.protocol.ipp_codes import GroupTag, JobState, Operation, Status, Tag
from printers.protocol.ipp_printer import up_time
from printers.protocol.ipp_relay import without_private
from printers.protocol.ipp_requests import Addresses, requested, respond, target_job, user_of
from printers.protocol.raw_printer import CAPABILITIES

__all__ = ["CAPABILITIES", "perform", "tidy"]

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
    known, client = (
        Job.objects.filter(printer=device.printer_id, is_deferred=False),
        addresses.client,
    )
    found, default = [], _BRIEF
    match request.code:
        case Operation.CREATE_JOB:
            job = jobs.new_job(device, request, client, JobState.PENDING)
            found = [await in_database(jobs.record, job)]
        case Operation.PRINT_JOB:
            job = jobs.new_job(device, request, client, JobState.PROCESSING)
            found = [await _print(device, await in_database(jobs.record, job), request, document)]
        case Operation.SEND_DOCUMENT:
            jobs.require_owner(job := await in_database(_job, known, request), request, client)
            found = [await _send_document(device, job, request, document)]
        case Operation.CANCEL_JOB:
            jobs.require_owner(job := await in_database(_job, known, request), request, client)
            if not await in_database(jobs.move, job, Job.ACTIVE, JobState.CANCELED):
                raise jobs.has_ended()
        case Operation.GET_JOB_ATTRIBUTES:
            found, default = [await in_database(_job, known, request)], ("all",)
        case Operation.GET_JOBS:
            found, default = await in_database(_list, known, request, client), _BRIEF[:2]
    described = (requested(request, _attributes(job, request, addresses), default) for job in found)
    groups = (Group(GroupTag.JOB, attributes) for attributes in described)
    status = Status.OK_IGNORED_ATTRIBUTES if ignored else Status.OK
    return respond(request, *ignored, *groups, status=status)


def _ignored_options(request: Message) -> list[Group]:
    """The bytes go through unchanged, so no option but a single copy can be honoured."""
    job = request.group(GroupTag.JOB)
    names = [name for name in job.attributes if (name, job.number(name)) != ("copies", 1)]
    unsupported = {name: values(Tag.UNSUPPORTED, b"") for name in names}
    return [Group(GroupTag.UNSUPPORTED, unsupported)] if names else []


async def _send_document(device: Device, job: Job, request: Message, document: Document) -> Job:
    if job.state == JobState.COMPLETED:
        # A client may send its one document as not the last, and then an empty last one.
        if not await document.is_empty():
            raise IppError(Status.MULTIPLE_DOCUMENTS_NOT_SUPPORTED, "A job takes one document.")
        return job
    job.size = 0
    if not await in_database(jobs.move, job, [JobState.PENDING], JobState.PROCESSING):
        raise IppError(Status.NOT_POSSIBLE, "The job has already begun or ended.")
    return await _print(device, job, request, document)


async def _print(device: Device, job: Job, request: Message, document: Document) -> Job:
    if device.uri.is_socket:
        sending = socket_device.send(device, document)
    else:
        title = request.operation_group.text("job-name") or job.name
        sending = lpd_device.send(device, document, job.pk, job.user, title)
    state, is_heard_of = JobState.ABORTED, False
    try:
        await jobs.carry(job, document, sending)
        # An LPD device is not contacted for an empty job.
        state, is_heard_of = JobState.COMPLETED, device.uri.is_socket or document.bytes_read > 0
    except DeviceError:
        job.is_deferred, is_heard_of = request.code == Operation.PRINT_JOB, True
        state = JobState.ABORTED if job.is_deferred else JobState.PENDING
        raise
    finally:
        await jobs.quietly(jobs.move, job, [JobState.PROCESSING], state)
        job.state = state
        if is_heard_of:
            await jobs.quietly(record_contact, device, job.problem)
    return job


def _job(known: QuerySet[Job], request: Message) -> Job:
    if job := known.filter(pk=target_job(request)).first():
        return job
    raise jobs.no_such_job()


def _list(known: QuerySet[Job], request: Message, client: str) -> list[Job]:
    operation = request.operation_group
    choices = {
        "not-completed": known.filter(state__in=Job.ACTIVE).order_by("pk"),
        "completed": known.exclude(state__in=Job.ACTIVE).order_by("-pk"),
        "all": known.order_by("-pk"),
    }
    which = operation.text("which-jobs") or "not-completed"
    if which not in choices:
        raise IppError(Status.ATTRIBUTES_NOT_SUPPORTED, f"which-jobs is {' or '.join(choices)}.")
    listed = choices[which]
    if operation.number("my-jobs"):
        listed = listed.filter(user=user_of(request), address=client)
    return list(
        listed[: min(max(operation.number("limit") or jobs.MOST_LISTED, 1), jobs.MOST_LISTED)]
    )


def _attributes(job: Job, request: Message, addresses: Addresses) -> Attributes:
    def moment(time: datetime | None) -> list[Value]:
        return values(Tag.INTEGER, up_time(time.timestamp())) if time else values(Tag.NO_VALUE, b"")

    attributes = {
        "job-id": values(Tag.INTEGER, job.pk),
        "job-uri": values(Tag.URI, addresses.job(job.pk)),
        "job-printer-uri": values(Tag.URI, addresses.printer),
        "job-name": values(Tag.NAME, job.name or "Untitled"),
        "job-originating-user-name": values(Tag.NAME, job.user),
        "job-state": values(Tag.ENUM, job.state),
        "job-state-reasons": values(Tag.KEYWORD, _REASONS[JobState(job.state)]),
        "job-printer-up-time": moment(timezone.now()),
        "time-at-creation": moment(job.created_at),
        "time-at-processing": moment(job.started_at),
        "time-at-completed": moment(None if job.state in Job.ACTIVE else job.seen_at),
    }
    is_shown = jobs.is_shown_to(job, request, addresses.client)
    return attributes if is_shown else without_private(attributes)
