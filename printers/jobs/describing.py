"""Describes jobs to clients, as IPP attributes (RFC 8011, 5.3)."""

import math
from collections import defaultdict
from datetime import datetime
from uuid import uuid5

from django.utils import timezone

from printers.jobs import tickets
from printers.jobs.states import Stage
from printers.models import Job
from printers.protocol import ipp
from printers.protocol.ipp import Attributes, Group, Message, Value, values
from printers.protocol.ipp.codes import GroupTag, JobState, Tag
from printers.protocol.ipp.printer import up_time
from printers.protocol.ipp.relay import without_private
from printers.protocol.ipp.requests import Addresses, requested, user_of
from printers.protocol.ipp.structures import date_time

# The job-state-reasons keyword of each stage. The order matters: a job of several documents shows
# the state of the document whose stage comes first here.
_REASONS: dict[str, str] = {
    Stage.SENDING: "job-outgoing",
    Stage.AT_DEVICE: "job-printing",
    Stage.CANCELING: "processing-to-stop-point",
    Stage.WAITING: "job-queued",
    Stage.INCOMING: "job-incoming",
    Stage.IN_DOUBT: "aborted-by-system",
    Stage.FAILED: "aborted-by-system",
    Stage.CANCELED: "job-canceled-by-user",
    Stage.PRINTED: "job-completed-successfully",
}


def in_brief(job: Job, addresses: Addresses, request: Message) -> Group:
    """Return what a client is told when its job or document is accepted."""
    attributes = _identity(job, addresses) | _state(job, job.is_open)
    if request.version > (1, 0):
        attributes["job-state-message"] = values(Tag.TEXT, Stage(job.stage).label)
    return Group(GroupTag.JOB, attributes)


def in_full(
    jobs: list[Job], request: Message, addresses: Addresses, default: tuple[str, ...]
) -> list[Group]:
    """Return the requested attributes of each job, or the `default` ones if none are named."""
    parts = defaultdict(list)
    for part in Job.objects.for_display().filter(part_of__in=[job.pk for job in jobs]):
        parts[part.part_of].append(part)
    described = (_attributes(job, parts[job.pk], request, addresses) for job in jobs)
    return [Group(GroupTag.JOB, requested(request, each, default)) for each in described]


def is_shown_to(job: Job, request: Message, address: str) -> bool:
    """Return whether this client may see the job's user and title.

    Status queries often name no user, so the user is compared only if one is given.
    """
    is_named = bool(request.operation_group.text("requesting-user-name"))
    return (
        bool(address) and job.address == address and (job.user == user_of(request) or not is_named)
    )


def _attributes(job: Job, parts: list[Job], request: Message, addresses: Addresses) -> Attributes:
    leading = min([job, *parts], key=lambda each: list(_REASONS).index(each.stage))
    is_active = job.is_open or leading.may_be_unprinted
    kilobytes = math.ceil(sum(each.size for each in (job, *parts)) / 1024)
    attributes = {
        **_identity(job, addresses),
        **_state(leading, job.is_open),
        "job-printer-uri": values(Tag.URI, addresses.printer),
        "job-k-octets": values(Tag.INTEGER, min(kilobytes, 2**31 - 1)),
        "job-printer-up-time": _up_time_value(timezone.now()),
        "time-at-creation": _up_time_value(job.created_at),
        "time-at-processing": _up_time_value(job.started_at),
        "time-at-completed": _up_time_value(None if is_active else leading.seen_at),
    }
    if request.version > (1, 0):  # Web Point-and-Print uses IPP 1.0, which has none of these.
        pages = sum(each.pages or 0 for each in (job, *parts) if each.stage == Stage.PRINTED)
        options = ipp.decode([bytes(job.options)]).groups[0].attributes if job.options else {}
        attributes |= options | {
            "job-uuid": values(Tag.URI, uuid5(job.printer.uuid, str(job.pk)).urn),
            "job-impressions": values(Tag.NO_VALUE, b""),
            "job-impressions-completed": values(Tag.INTEGER, min(pages, 2**31 - 1)),
            "date-time-at-creation": date_time(job.created_at),
            "date-time-at-processing": date_time(job.started_at),
            "date-time-at-completed": date_time(None if is_active else leading.seen_at),
        }
    if not is_shown_to(job, request, addresses.client):
        return without_private(attributes)
    return attributes | {
        "job-name": values(Tag.NAME, _title(job) or "Untitled"),
        "job-originating-user-name": values(Tag.NAME, job.user),
        "job-state-message": values(Tag.TEXT, leading.outcome),
    }


def _identity(job: Job, addresses: Addresses) -> Attributes:
    number = job.old_number or job.pk
    return {
        "job-id": values(Tag.INTEGER, number),
        "job-uri": values(Tag.URI, addresses.job(number)),
    }


def _state(job: Job, is_open: bool) -> Attributes:
    state = job.state
    reason = job.document_fault or _REASONS[job.stage]
    if state == JobState.HELD:
        reason = "job-password-wait" if _has_pin(job) else "job-hold-until-specified"
    if is_open and job.stage == Stage.PRINTED:  # The client may still send another document.
        state = JobState.PROCESSING
        reason = "job-incoming"
    return {"job-state": values(Tag.ENUM, state), "job-state-reasons": values(Tag.KEYWORD, reason)}


def _title(job: Job) -> str:
    ticket = tickets.readable_ticket_of(job)
    return tickets.title_in(ticket) if ticket else job.name


def _has_pin(job: Job) -> bool:
    ticket = tickets.readable_ticket_of(job)
    return bool(ticket and "job-password" in tickets.holds_in(ticket))


def _up_time_value(time: datetime | None) -> list[Value]:
    return values(Tag.INTEGER, up_time(time.timestamp())) if time else values(Tag.NO_VALUE, b"")
