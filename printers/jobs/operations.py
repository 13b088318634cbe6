"""IPP's job operations (RFC 8011, 4.2 and 4.3). They are the same for every kind of device."""

import asyncio
import time

from django.db.models import Q, QuerySet

from printers.devices.device import Document
from printers.driverless.attributes import Knowledge
from printers.driverless.options import unsupported_options
from printers.driverless.routing import format_of, offered_copies
from printers.jobs import accepting, describing, fitness, store
from printers.jobs.fitness import Destination
from printers.jobs.states import Stage
from printers.models import Job
from printers.protocol.ipp import Attributes, Group, IppError, Message, values
from printers.protocol.ipp.codes import STARTS_A_JOB, GroupTag, Operation, Status, Tag
from printers.protocol.ipp.requests import Addresses, respond, target_job, user_of
from printers.runtime.database import commit_in_database, in_database

MOST_LISTED = 500
_CANCELED_AT_ONCE = 500  # Other clients' jobs are accepted between two such batches.
_WAIT_SECONDS = 3  # How long a client or staff wait to hear that a job under way has been stopped.


async def perform(
    target: Destination, request: Message, document: Document, addresses: Addresses
) -> Message:
    """Carry out a client's job operation, and return the answer."""
    printer_id = target.printer_id
    if request.code in STARTS_A_JOB:
        return await _start(target, request, document, addresses)
    if request.code == Operation.GET_JOBS:
        return respond(request, *await in_database(_list, printer_id, request, addresses))
    if request.code == Operation.GET_JOB_ATTRIBUTES:
        return respond(request, *await in_database(_show, printer_id, request, addresses))
    if request.code == Operation.CANCEL_MY_JOBS:
        await _cancel_own(printer_id, request, addresses)
        return respond(request)
    job = await in_database(_named_job, printer_id, request)
    if any(getattr(job, name) != each for name, each in _owner(request, addresses).items()):
        raise IppError(Status.NOT_AUTHORIZED, "The job belongs to another user or PC.")
    if request.code == Operation.CANCEL_JOB:
        await _cancel(job)
        return respond(request)
    # Closing a job is the same as sending it a last document that is empty.
    document = document if request.code == Operation.SEND_DOCUMENT else Document.of(b"")
    await accepting.send_document(job, request, document, target)
    return respond(request, describing.in_brief(job, addresses, request))


async def _start(
    target: Destination, request: Message, document: Document, addresses: Addresses
) -> Message:
    """Carry out Validate-Job, Create-Job or Print-Job."""
    accepting.check_compression(request.operation_group.text("compression"))
    ignored = _ignored_options(request, target.known)
    unsupported = [Group(GroupTag.UNSUPPORTED, ignored)] if ignored else []
    if refused := fitness.unhonoured(request, target):
        note = fitness.why_unhonoured(request, target)
        named = Group(GroupTag.UNSUPPORTED, dict.fromkeys(refused, values(Tag.UNSUPPORTED, b"")))
        return respond(request, named, status=Status.ATTRIBUTES_NOT_SUPPORTED, note=note)
    if ignored and request.operation_group.number("ipp-attribute-fidelity"):
        return respond(request, *unsupported, status=Status.ATTRIBUTES_NOT_SUPPORTED)
    status = Status.OK_IGNORED_ATTRIBUTES if ignored else Status.OK
    job = accepting.new_job(target, request, addresses.client, addresses.source)
    if request.code == Operation.VALIDATE_JOB:
        await accepting.check_ahead(job, request)
        return respond(request, *unsupported, status=status)
    if request.code == Operation.CREATE_JOB:
        await accepting.create_job(job, request)
    else:
        await accepting.print_job(job, request, document, target)
    return respond(
        request, *unsupported, describing.in_brief(job, addresses, request), status=status
    )


def _ignored_options(request: Message, known: Knowledge) -> Attributes:
    """Return the options that will not be honoured. Refuse a format that will not print."""
    setup = known.setup
    job = request.group(GroupTag.JOB)
    is_driverless = format_of(request, setup)
    if not job.attributes or setup.takes_ipp_options or not (setup.is_raw or setup.target):
        return {}
    is_format_unnamed = not request.operation_group.text("document-format")
    may_be_driverless = request.code != Operation.PRINT_JOB or not setup.has_driver
    is_open = is_format_unnamed and may_be_driverless and request.version > (1, 0)
    if setup.target and (is_driverless or is_open):
        return unsupported_options(request, known)
    # A socket or LPD device gets only bytes, so no option but the copies is honoured.
    made = "copies", offered_copies(request, setup)
    names = [name for name in job.attributes if (name, job.number(name)) != made]
    return {name: values(Tag.UNSUPPORTED, b"") for name in names}


async def _cancel(job: Job) -> None:
    canceled = await commit_in_database(_cancel_all, [job.pk])
    await until_senders_have_reacted(canceled)
    if all(each.stage == Stage.PRINTED and each.size for each in canceled) and not job.is_open:
        raise accepting.has_ended()


def _cancel_all(numbers: list[int]) -> list[Job]:
    """Cancel these jobs and their further documents, and return those that had not ended."""
    return list(filter(store.cancel, store.locked(store.with_further_documents(numbers))))


async def until_senders_have_reacted(jobs: list[Job]) -> None:
    """Wait a moment for senders to stop the jobs that are under way, and read those again."""
    deadline = time.monotonic() + _WAIT_SECONDS
    while time.monotonic() < deadline and (
        jobs := [each for each in jobs if each.stage == Stage.CANCELING or each.moving_to]
    ):
        await asyncio.sleep(0.05)
        jobs = await in_database(list, filter(store.reload, jobs))


async def _cancel_own(printer_id: int, request: Message, addresses: Addresses) -> None:
    own = _sent_to(printer_id).filter(_is_active(), **_owner(request, addresses))
    if named := _job_ids_in(request):
        own = own.filter(pk__in=named)
    # The newest go first, or each job would start printing as the one before it goes.
    numbers = await in_database(list, own.order_by("-pk").values_list("pk", flat=True))
    if named and len(numbers) != len(named):
        raise IppError(Status.NOT_POSSIBLE, "One of these jobs has ended, or is not yours.")
    for at in range(0, len(numbers), _CANCELED_AT_ONCE):
        await commit_in_database(_cancel_all, numbers[at : at + _CANCELED_AT_ONCE])


def _owner(request: Message, addresses: Addresses) -> dict[str, str]:
    """Return the fields that a job has if it is this client's."""
    return {"user": user_of(request), "address": addresses.client, "source": addresses.source}


def _job_ids_in(request: Message) -> set[int]:
    return {each.number or 0 for each in request.operation_group.attributes.get("job-ids", [])}


def _is_active() -> Q:
    """Return a filter for the jobs that are unfinished, open, or have an unfinished document."""
    open_parts = Job.objects.unfinished().filter(part_of__isnull=False).values("part_of")
    return Q(stage__in=Job.UNFINISHED) | Q(is_open=True) | Q(pk__in=open_parts)


def _sent_to(printer_id: int, *, with_deferred: bool = False) -> QuerySet[Job]:
    """Return the jobs that clients sent to this printer, wherever staff have moved them since."""
    sent_here = Q(printer=printer_id, moved_from=None) | Q(moved_from=printer_id)
    jobs = Job.objects.for_display().defer(None).filter(sent_here, part_of=None)
    return jobs if with_deferred else jobs.filter(is_deferred=False)


def _named_job(printer_id: int, request: Message) -> Job:
    number = target_job(request)
    numbered = Q(pk=number, old_number=None) | Q(old_number=number)
    jobs = _sent_to(printer_id, with_deferred=request.code == Operation.SEND_DOCUMENT)
    if job := jobs.filter(numbered).order_by("-pk").first():
        return job
    raise IppError(Status.NOT_FOUND, "This printer has no such job.")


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
        listed = listed.filter(**_owner(request, addresses))
    limit = min(max(operation.number("limit") or MOST_LISTED, 1), MOST_LISTED)
    return describing.in_full(list(listed[:limit]), request, addresses, ("job-id", "job-uri"))
