"""Accepts jobs. Each function returns only once its job would survive a power cut."""

import asyncio
import copy
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from django.conf import settings
from django.db import Error
from django.db.models import Q

from printers.devices.device import Device, Document
from printers.driverless.routing import format_of
from printers.driverless.setup import Setup
from printers.jobs import documents, limits, receiving, states, tickets
from printers.jobs.documents import Draft
from printers.jobs.states import Event, Stage
from printers.models import Job
from printers.protocol.ipp import IppError, Message, clipped
from printers.protocol.ipp.codes import Status
from printers.protocol.ipp.printer import OPEN_JOB_SECONDS
from printers.protocol.ipp.requests import user_of
from printers.runtime.database import commit_in_database, in_database, write_in_database

# A stored document gets its Job row within this time, or never. `_tidying.Sweeper` relies on that
# when it removes documents that have no row.
COMMIT_SECONDS = 25


def new_job(device: Device, request: Message, address: str) -> Job:
    """Return an unsaved job, with neither a stage nor a document."""
    title = tickets.title_in(tickets.ticket_for(request)) if settings.KEEP_JOB_TITLES else ""
    return Job(
        printer_id=device.printer_id,
        name=title,
        user=user_of(request),
        address=clipped(address, 64),
        device=device.uri.output_key,
        options=tickets.plain_options(request),
    )


async def check_room(job: Job, size: int = 0) -> None:
    """Refuse a job early, if it is already clear that it will not fit."""
    limits.check_size(size)
    if not limits.surely_fits(job, size):
        await in_database(limits.check_room, job, size)


async def print_job(
    job: Job, request: Message, document: Document, setup: Setup | None = None
) -> None:
    """Store a job and its document (Print-Job). Without a `setup`, it is never converted."""
    async with _stored(job, request, document) as draft:
        for name, value in _fields_for(draft, tickets.ticket_for(request)).items():
            setattr(job, name, value)
        job.format = format_of(request, setup, draft.start) if setup else ""
        job.enter(Stage.WAITING if draft.size else Stage.PRINTED)
        await _commit(job, draft.size, lambda: states.create(job))


async def create_job(job: Job, request: Message) -> None:
    """Store an open job, whose documents will follow (Create-Job)."""
    job.document_key = documents.new_key()
    job.is_open = True
    job.ticket = tickets.seal(tickets.ticket_for(request), job.document_key)
    job.enter(Stage.INCOMING)
    await _commit(job, 0, lambda: states.create(job))


async def send_document(
    device: Device, job: Job, request: Message, document: Document, setup: Setup
) -> None:
    """Add a document to an open job (Send-Document). After a failure, the job stays open."""
    is_last = request.operation_group.number("last-document") != 0
    if not job.is_open and job.stage != Stage.INCOMING:
        raise has_ended()
    earlier = [tickets.ticket_of(job)] if job.ticket else []
    ticket = tickets.ticket_for(*earlier, request)
    if own_format := request.operation_group.attributes.get("document-format"):
        ticket.operation_group.attributes["document-format"] = own_format

    def add(draft: Draft) -> None:
        fields = _fields_for(draft, ticket)
        fields["format"] = format_of(ticket, setup, draft.start) if draft.size else ""
        # If staff have moved the job, its further documents go to the new printer too.
        fields["device"] = job.device if job.moved_from else device.uri.output_key
        if job.stage == Stage.INCOMING and (draft.size or is_last):
            event = Event.QUEUE if draft.size else Event.CONFIRM
            only_if = Q(stage=Stage.INCOMING)
            is_added = states.move(job, event, only_if, is_open=not is_last, **fields)
        else:
            is_added = states.move(job, Event.NOTE, Q(is_open=True), is_open=not is_last)
            if is_added and draft.size:
                part = Job(printer_id=job.printer_id, part_of=job.pk, **origin_of(job), **fields)
                part.enter(Stage.WAITING)
                states.create(part)
        if not is_added:
            raise has_ended()

    async with _kept_open(job), _stored(job, request, document) as draft:
        await _commit(job, draft.size, lambda: add(draft))


def origin_of(job: Job) -> dict[str, Any]:
    """Return the fields that a reprint, or a further document, takes over from its job."""
    return {name: getattr(job, name) for name in ("name", "user", "address", "made_by")}


def has_ended() -> IppError:
    return IppError(Status.NOT_POSSIBLE, "The job has already ended.")


@asynccontextmanager
async def _stored(job: Job, request: Message, document: Document) -> AsyncIterator[Draft]:
    """Check that the queue has room, store the document, and yield it."""
    compression = request.operation_group.text("compression")
    await check_room(job, document.size or 0)
    async with receiving.stored(document, compression, job.address) as draft:
        yield draft


def _fields_for(draft: Draft, ticket: Message) -> dict[str, Any]:
    if not draft.size:
        return {"problem": Job.WAS_EMPTY}
    return {
        "document": draft.name,
        "document_key": draft.key,
        "size": draft.size,
        "ticket": tickets.seal(ticket, draft.key),
    }


@asynccontextmanager
async def _kept_open(job: Job) -> AsyncIterator[None]:
    """Keep an open job from expiring while its document arrives, however long that takes."""

    async def renew() -> None:
        await asyncio.sleep(1)  # Most documents have arrived by then.
        while True:
            with suppress(Error):
                await write_in_database(states.move, copy.copy(job), Event.NOTE)
            await asyncio.sleep(OPEN_JOB_SECONDS / 5)

    renewing = asyncio.create_task(renew())
    try:
        yield
    finally:
        renewing.cancel()


async def _commit(job: Job, size: int, write: Callable[[], object]) -> None:
    """Run `write` in a transaction. If that takes too long, roll back and answer "busy"."""
    deadline = time.monotonic() + COMMIT_SECONDS

    def run() -> None:
        limits.check_room(job, size)
        write()
        # The write may have waited long for a lock. A client that has given up will send its job
        # again, so this copy must not print.
        if time.monotonic() > deadline:
            raise TimeoutError

    try:
        async with asyncio.timeout(COMMIT_SECONDS + 2):
            await commit_in_database(run)
    except TimeoutError:
        raise IppError(Status.BUSY, "The server's database is busy. Try again shortly.") from None
    finally:
        deadline = 0  # If `run` is still waiting in its thread, this makes it roll back.
    limits.note_accepted(job, size)
