"""IPP's job operations (RFC 8011, 4.2 and 4.3). They are the same for every kind of device."""

from django.db import transaction
from django.db.models import Q, QuerySet

from printers.devices.device import Device, Document
from printers.driverless.attributes import Knowledge
from printers.driverless.routing import format_of, unsupported_options
from printers.driverless.setup import Setup
from printers.jobs import accepting, canceling, describing, receiving
from printers.models import Job
from printers.protocol.ipp import Group, IppError, Message, values
from printers.protocol.ipp.codes import STARTS_A_JOB, GroupTag, Operation, Status, Tag
from printers.protocol.ipp.requests import Addresses, respond, target_job, user_of
from printers.runtime.database import in_database, write_in_database

MOST_LISTED = 500


async def perform(
    device: Device,
    request: Message,
    document: Document,
    addresses: Addresses,
    driver_id: int | None = None,
    known: Knowledge | None = None,
) -> Message:
    """Carry out a client's job operation, and return the answer.

    `driver_id` is the printer's driver, and `known` is what the printer can do.
    """
    receiving.check_compression(request.operation_group.text("compression"))
    known = known or Knowledge(Setup(is_raw=device.uri.is_raw))
    ignored = _ignored_options(request, known)
    if ignored and request.operation_group.number("ipp-attribute-fidelity"):
        return respond(request, *ignored, status=Status.ATTRIBUTES_NOT_SUPPORTED)
    if request.code in STARTS_A_JOB:
        job = accepting.new_job(device, request, addresses.client)
        job.made_by = driver_id
        groups = await _start(job, request, document, addresses, known.setup)
    elif request.code == Operation.CANCEL_MY_JOBS:
        await write_in_database(_cancel_own, device.printer_id, request, addresses.client)
        groups = []
    elif request.code == Operation.GET_JOBS:
        groups = await in_database(_list, device.printer_id, request, addresses)
    elif request.code == Operation.GET_JOB_ATTRIBUTES:
        groups = await in_database(_show, device.printer_id, request, addresses)
    else:
        groups = await _change(device, request, document, addresses, known.setup)
    status = Status.OK_IGNORED_ATTRIBUTES if ignored else Status.OK
    return respond(request, *ignored, *groups, status=status)


def _ignored_options(request: Message, known: Knowledge) -> list[Group]:
    """Return the options that will not be honoured. Refuse a format that will not print."""
    setup = known.setup
    job = request.group(GroupTag.JOB)
    has_document = request.code in (*STARTS_A_JOB, Operation.SEND_DOCUMENT)
    is_driverless = has_document and format_of(request, setup)
    is_format_unnamed = not request.operation_group.text("document-format") and request.version > (
        1,
        0,
    )
    may_be_driverless = request.code != Operation.PRINT_JOB or not setup.has_driver
    if not job.attributes or setup.takes_ipp_options or not (setup.is_raw or setup.target):
        return []
    if setup.target and (is_driverless or (is_format_unnamed and may_be_driverless)):
        unsupported = unsupported_options(request, known)
    else:  # A socket or LPD device gets only bytes, so no option but a single copy is honoured.
        names = [name for name in job.attributes if (name, job.number(name)) != ("copies", 1)]
        unsupported = {name: values(Tag.UNSUPPORTED, b"") for name in names}
    return [Group(GroupTag.UNSUPPORTED, unsupported)] if unsupported else []


async def _start(
    job: Job, request: Message, document: Document, addresses: Addresses, setup: Setup
) -> list[Group]:
    """Carry out Validate-Job, Create-Job or Print-Job."""
    if request.code == Operation.VALIDATE_JOB:
        await accepting.check_room(job)
        return []
    if request.code == Operation.CREATE_JOB:
        await accepting.create_job(job, request)
    else:
        await accepting.print_job(job, request, document, setup)
    return [describing.in_brief(job, addresses, request)]


async def _change(
    device: Device, request: Message, document: Document, addresses: Addresses, setup: Setup
) -> list[Group]:
    """Carry out Send-Document, Close-Job or Cancel-Job, for the job's owner only."""
    job = await in_database(_named_job, device.printer_id, request)
    require_owner(job, request, addresses.client)
    if request.code in (Operation.SEND_DOCUMENT, Operation.CLOSE_JOB):
        # Closing a job is the same as sending it a last document that is empty.
        document = document if request.code == Operation.SEND_DOCUMENT else Document.of(b"")
        await accepting.send_document(device, job, request, document, setup)
        return [describing.in_brief(job, addresses, request)]
    if not await canceling.cancel_and_wait(job):
        raise accepting.has_ended()
    return []


@transaction.atomic
def _cancel_own(printer_id: int, request: Message, address: str) -> None:
    own = _sent_to(printer_id).filter(_is_active(), user=user_of(request), address=address)
    if numbers := _job_ids_in(request):
        own = own.filter(pk__in=numbers)
        if len(own) != len(numbers):
            raise IppError(Status.NOT_POSSIBLE, "One of these jobs has ended, or is not yours.")
    for job in own:
        canceling.request_cancel(job)


def _job_ids_in(request: Message) -> set[int]:
    return {each.number or 0 for each in request.operation_group.attributes.get("job-ids", [])}


def _is_active() -> Q:
    """Return a filter for the jobs that are unfinished, open, or have an unfinished document."""
    open_parts = Job.objects.unfinished().filter(part_of__isnull=False).values("part_of")
    return Q(state__in=Job.ACTIVE) | Q(is_open=True) | Q(pk__in=open_parts)


def require_owner(job: Job, request: Message, address: str) -> None:
    # A job that the first release recorded has no address.
    if job.address not in ("", address) or job.user != user_of(request):
        raise IppError(Status.NOT_AUTHORIZED, "The job belongs to another user or PC.")


def no_such_job() -> IppError:
    return IppError(Status.NOT_FOUND, "This printer has no such job.")


def _sent_to(printer_id: int) -> QuerySet[Job]:
    """Return the jobs that clients sent to this printer, wherever staff have moved them since."""
    sent_here = Q(printer=printer_id, moved_from=None) | Q(moved_from=printer_id)
    return Job.objects.for_display().defer(None).filter(sent_here, is_deferred=False, part_of=None)


def _named_job(printer_id: int, request: Message) -> Job:
    number = target_job(request)
    numbered = Q(pk=number, old_number=None) | Q(old_number=number)
    if job := _sent_to(printer_id).filter(numbered).order_by("-pk").first():
        return job
    raise no_such_job()


def _show(printer_id: int, request: Message, addresses: Addresses) -> list[Group]:
    return describing.in_full([_named_job(printer_id, request)], request, addresses, ("all",))


def _list(printer_id: int, request: Message, addresses: Addresses) -> list[Group]:
    operation = request.operation_group
    jobs = _sent_to(printer_id)
    is_active = _is_active()
    choices = {
        "not-completed": jobs.filter(is_active).order_by("pk"),
        "completed": jobs.exclude(is_active).order_by("-pk"),
        "all": jobs.order_by("-pk"),
    }
    which = operation.text("which-jobs") or "not-completed"
    if which not in choices:
        note = f"The attribute which-jobs must be {' or '.join(choices)}."
        raise IppError(Status.ATTRIBUTES_NOT_SUPPORTED, note)
    numbers = _job_ids_in(request)
    listed = choices["all"].filter(pk__in=numbers) if numbers else choices[which]
    if operation.number("my-jobs"):
        listed = listed.filter(user=user_of(request), address=addresses.client)
    limit = min(max(operation.number("limit") or MOST_LISTED, 1), MOST_LISTED)
    return describing.in_full(list(listed[:limit]), request, addresses, ("job-id", "job-uri"))
