"""IPP's job operations for IPP devices. The device has the jobs; we know whose they are."""

from collections.abc import Collection

from django.core.cache import cache

from printers.devices import ipp_device, jobs
from printers.devices.device import Device, DeviceError, Document
from printers.models import Job
from printers.protocol.ipp import Group, IppError, Message
from printers.protocol.ipp_codes import (
    NAMES_A_JOB,
    GroupTag,
    JobState,
    Operation,
    Status,
    is_success,
)
from printers.protocol.ipp_relay import without_private
from printers.protocol.ipp_requests import Addresses, job_number, target_job

RETRIED = (Status.SERVICE_UNAVAILABLE, Status.BUSY, Status.NOT_ACCEPTING_JOBS)
_REMEMBERED_SECONDS = 3600


async def perform(
    device: Device, request: Message, document: Document, addresses: Addresses
) -> Message:
    if request.code == Operation.PRINT_JOB:
        job = jobs.new_job(device, request, addresses.client, JobState.PROCESSING)
        await jobs.quietly(jobs.record, job)
        return await _send(device, job, request, document, addresses)
    if request.code in NAMES_A_JOB:
        job = await _named_job(device, request)
        if request.code != Operation.GET_JOB_ATTRIBUTES:
            jobs.require_owner(job, request, addresses.client)
    if request.code == Operation.SEND_DOCUMENT:
        if job.state == JobState.CANCELED:
            raise jobs.has_ended()
        await jobs.quietly(jobs.move, job, list(JobState), JobState.PROCESSING)
        return await _send(device, job, request, document, addresses)
    answer = await ipp_device.relay(device, request, document, addresses)
    match request.code:
        case Operation.CREATE_JOB if is_success(answer.code):
            job = jobs.new_job(device, request, addresses.client, JobState.PENDING)
            job.device_job = job_number(answer.group(GroupTag.JOB))
            await jobs.quietly(jobs.record, job)
            _remember(job)
        case Operation.CANCEL_JOB if is_success(answer.code):
            await jobs.quietly(jobs.move, job, list(JobState), JobState.CANCELED)
        case Operation.GET_JOB_ATTRIBUTES if not jobs.is_shown_to(job, request, addresses.client):
            answer.groups[1:] = [
                Group(g.tag, without_private(g.attributes)) for g in answer.groups[1:]
            ]
        case Operation.GET_JOBS:
            answer.groups[1:] = await _listed(device, request, answer, addresses.client)
    return answer


async def _send(
    device: Device, job: Job, request: Message, document: Document, addresses: Addresses
) -> Message:
    state = JobState.ABORTED
    try:
        sending = ipp_device.relay(device, request, document, addresses)
        answer = await jobs.carry(job, document, sending)
        job.is_deferred = answer.code in RETRIED
        if is_success(answer.code):
            job.device_job = job.device_job or job_number(answer.group(GroupTag.JOB))
            has_more = request.operation_group.number("last-document") == 0
            state = JobState.PENDING if has_more else JobState.COMPLETED
        else:
            job.problem = ipp_device.refusal_in(answer)
    except DeviceError:
        job.is_deferred = True
        raise
    finally:
        await jobs.quietly(jobs.move, job, [JobState.PROCESSING], state)
        _remember(job)
    return answer


async def _listed(device: Device, request: Message, answer: Message, address: str) -> list[Group]:
    """Jobs that came through another printer, or straight to the device, are left out."""
    numbered = [(job_number(g), g) for g in answer.groups if g.tag == GroupTag.JOB]
    known = await _known(device, sorted({n for n, _ in numbered if n})[-jobs.MOST_LISTED :])
    asked, listed = request.operation_group, []
    for number, group in numbered:
        if job := known.get(number or 0):
            if jobs.is_shown_to(job, request, address):
                listed.append(group)
            elif not asked.number("my-jobs"):
                listed.append(Group(group.tag, without_private(group.attributes)))
    unsupported = [group for group in answer.groups if group.tag == GroupTag.UNSUPPORTED]
    return unsupported + listed[: max(asked.number("limit") or jobs.MOST_LISTED, 1)]


async def _named_job(device: Device, request: Message) -> Job:
    number = target_job(request)
    if job := (await _known(device, [number])).get(number):
        return job
    raise jobs.no_such_job()


async def _known(device: Device, numbers: Collection[int]) -> dict[int, Job]:
    """This printer's jobs among those that the device numbers so."""
    remembered = cache.get_many([f"job:{hash(device.key)}:{number}" for number in numbers]).values()
    stored = await jobs.quietly(_stored, device, numbers)
    if stored is None and numbers and not remembered:
        raise IppError(Status.SERVICE_UNAVAILABLE, "The database is down. Try again shortly.")
    unrecorded = [job for job in remembered if stored is None or job.pk is None]
    # A device starts its numbers again when it is switched on, so the newest job has the number.
    newest = {job.device_job or 0: job for job in [*(stored or []), *unrecorded]}
    return {number: job for number, job in newest.items() if job.printer_id == device.printer_id}


def _stored(device: Device, numbers: Collection[int]) -> list[Job]:
    return list(Job.objects.filter(device=device.key, device_job__in=numbers).order_by("pk"))


def _remember(job: Job) -> None:
    """So that a job in two steps still prints while the database is down."""
    if job.device_job:
        cache.set(f"job:{hash(job.device)}:{job.device_job}", job, _REMEMBERED_SECONDS)
