"""Accepts jobs. Each function returns only once its job would survive a power cut."""

import asyncio
import copy
import time
import zlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, suppress
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import Error

from drivers.storage.base import StorageError
from printers.devices.device import Document
from printers.driverless.routing import format_of, noting_sheet_back
from printers.jobs import documents, fitness, limits, store, tickets
from printers.jobs.documents import Draft
from printers.jobs.fitness import Destination
from printers.jobs.states import Event, Stage
from printers.models import Job
from printers.protocol.ipp import IppError, Message, clipped
from printers.protocol.ipp.codes import TEMPORARY, Status
from printers.protocol.ipp.printer import OPEN_JOB_SECONDS
from printers.protocol.ipp.requests import user_of
from printers.runtime.clock import is_recent, lately
from printers.runtime.database import commit_in_database, in_database
from printers.runtime.threads import in_thread

# A stored document gets its Job row within this time, or never. `upkeep.Sweeper` relies on that
# when it removes documents that have no row.
COMMIT_SECONDS = 25
OPEN_FOR = timedelta(seconds=OPEN_JOB_SECONDS)
_PAUSE_AFTER_BUSY = timedelta(seconds=2)
_DATABASE_IS_BUSY = "The server's database is busy. Try again shortly."
_WINDOW_BITS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": -zlib.MAX_WBITS}
_BATCH_BYTES = 512 * 1024  # Handing less to a thread would cost more than the thread saves.
_BATCH_SECONDS = 0.1  # What has arrived is written after this time, so that it holds no memory.


def new_job(target: Destination, request: Message, address: str, source: str) -> Job:
    """Return an unsaved job, with neither a stage nor a document."""
    title = tickets.title_in(tickets.ticket_for(request)) if settings.KEEP_JOB_TITLES else ""
    return Job(
        printer_id=target.printer_id,
        name=title,
        user=user_of(request),
        address=clipped(address, 64),
        source=clipped(source, 64),
        device=target.device.key,
        options=tickets.plain_options(request),
        made_by=target.driver_id,
        **target.approval,
    )


def origin_of(job: Job) -> dict[str, Any]:
    """Return the fields that a reprint, or a further document, takes over from its job."""
    names = "name", "user", "address", "source", "is_test_page"
    return {name: getattr(job, name) for name in (*names, "made_by", "made_for", "device_formats")}


async def check_ahead(job: Job, request: Message) -> None:
    """Refuse a job whose document is still to come, if it is clear that it will not fit."""
    await limits.check_early(job, _declared_size(request))


def _declared_size(request: Message) -> int:
    return max((request.operation_group.number("job-k-octets") or 0) - 1, 0) * 1024


async def print_job(job: Job, request: Message, document: Document, target: Destination) -> None:
    """Store a job and its document (Print-Job)."""
    ticket = tickets.ticket_for(request)
    limits.check_size(_declared_size(request))
    async with _stored(job, request, document) as draft:
        for name, value in _fields_for(job, draft, ticket, target).items():
            setattr(job, name, value)
        job.stage = Stage.WAITING if draft.size else Stage.PRINTED
        await _commit(job, draft.size, lambda: store.create(job))


async def create_job(job: Job, request: Message) -> None:
    """Store an open job, whose documents will follow (Create-Job)."""
    await check_ahead(job, request)
    await in_database(_check_last_refusal, job)
    job.document_key = documents.new_key()
    job.is_open = True
    job.ticket = tickets.seal(tickets.ticket_for(request), job.document_key)
    job.stage = Stage.INCOMING

    def create() -> None:
        limits.check_open_jobs(job.source)
        store.create(job)

    await _commit(job, 0, create)


def _check_last_refusal(job: Job) -> None:
    """Answer "busy" to a client that starts again at once with a document that was put off.

    CUPS pauses after a busy Create-Job, but after a busy Send-Document it uploads again at once.
    """
    own = Job.objects.filter(printer=job.printer_id, source=job.source, user=job.user)
    reopenable = own.filter(is_deferred=True, seen_at__range=lately(OPEN_FOR)).exclude(ticket=b"")
    put_off = reopenable.order_by("pk").last()
    if put_off and not own.filter(pk__gt=put_off.pk).exists():
        if is_recent(put_off.seen_at, _PAUSE_AFTER_BUSY):
            raise IppError(Status.BUSY, put_off.problem)
        limits.check_room(job, put_off.size)


async def send_document(
    job: Job, request: Message, document: Document, target: Destination
) -> None:
    """Add a document to an open job (Send-Document). A refusal ends the job."""
    if job.is_deferred:
        await commit_in_database(_reopen, job)
    if not job.is_open:
        raise has_ended()
    is_last = request.operation_group.number("last-document") != 0
    ticket = tickets.ticket_for(*([tickets.ticket_of(job)] if job.ticket else []), request)
    if own_format := request.operation_group.attributes.get("document-format"):
        ticket.operation_group.attributes["document-format"] = own_format
    try:
        check_compression(request.operation_group.text("compression"))
        async with _kept_open(job), _stored(job, request, document) as draft:
            fields = _fields_for(job, draft, ticket, target)
            await _commit(job, draft.size, lambda: _add_document(job, fields, is_last=is_last))
    except (IppError, StorageError) as error:
        size = max(document.size or 0, document.bytes_read)
        with suppress(Error, TimeoutError):
            async with asyncio.timeout(2):  # A busy database may be the cause of the refusal.
                await commit_in_database(_end_refused, job, error, size)
        raise


def _lock(job: Job) -> None:
    """Bring the job up to date, and keep others from changing it until the commit."""
    if not store.reload(job, locking=True):
        raise has_ended()


def _reopen(job: Job) -> None:
    _lock(job)
    if job.is_deferred and job.ticket:
        store.move(job, Event.REOPEN, is_open=True, is_deferred=False, size=0, problem="")


def _add_document(job: Job, fields: dict[str, Any], *, is_last: bool) -> None:
    _lock(job)
    if not job.is_open:
        raise has_ended()
    has_content = "document" in fields
    if job.stage == Stage.INCOMING and (has_content or is_last):
        event = Event.QUEUE if has_content else Event.CONFIRM
        store.move(job, event, is_open=not is_last, **fields)
        return
    store.move(job, Event.NOTE, is_open=not is_last)
    if has_content:
        store.create(_part_of(job, stage=Stage.WAITING, **fields))


def _part_of(job: Job, **fields: Any) -> Job:
    """Return a job for a further document. If staff have moved the first, it goes there too."""
    place = {"printer_id": job.printer_id, "device": job.device, "part_of": job.pk}
    return Job(**place, **origin_of(job), **fields)


def _end_refused(job: Job, error: IppError | StorageError, size: int) -> None:
    """End a job whose document was refused, or its client would wait for the job to print."""
    if not store.reload(job, locking=True) or not job.is_open:
        return
    problem = str(error)
    if isinstance(error, StorageError) or error.status in TEMPORARY:
        # The job keeps its options for a while, as some clients send only the document again.
        if job.stage == Stage.INCOMING:
            put_off = {"is_deferred": True, "size": size, "is_usage_due": False}
            store.move(job, Event.EXPIRE, problem=problem, **put_off)
        return
    fault = {"problem": problem, "document_fault": "aborted-by-system"}
    if job.stage == Stage.INCOMING:
        store.move(job, Event.EXPIRE, **fault, ticket=b"", document_key=b"")
    else:
        store.move(job, Event.NOTE, is_open=False)
        store.create(_part_of(job, stage=Stage.FAILED, **fault))


def has_ended() -> IppError:
    return IppError(Status.NOT_POSSIBLE, "The job has already ended.")


def _fields_for(job: Job, draft: Draft, ticket: Message, target: Destination) -> dict[str, Any]:
    """Return the fields of a job with this document. Raise if the printer would not print it."""
    if not draft.size:
        return {"problem": Job.WAS_EMPTY}
    # Whoever makes a test page has chosen its format.
    found = job.format if job.is_test_page else format_of(ticket, target.setup, draft.start)
    fields: dict[str, Any] = {
        "document": draft.name,
        "document_key": draft.key,
        "size": draft.size,
        "ticket": tickets.seal(noting_sheet_back(ticket, found, target.known), draft.key),
        "format": found,
    }
    if unfit := fitness.why_unhonoured(ticket, target):
        raise IppError(Status.ATTRIBUTES_NOT_SUPPORTED, unfit)
    return fields


@asynccontextmanager
async def _kept_open(job: Job) -> AsyncIterator[None]:
    """Keep an open job from expiring while its document arrives, however long that takes."""

    async def renew() -> None:
        await asyncio.sleep(1)  # Most documents have arrived by then.
        while True:
            with suppress(Error):
                await commit_in_database(store.move, copy.copy(job), Event.NOTE)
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
        raise IppError(Status.BUSY, _DATABASE_IS_BUSY) from None
    finally:
        deadline = 0  # If `run` is still waiting in its thread, this makes it roll back.
    limits.note_accepted(job, size)


def check_compression(name: str) -> None:
    if name not in ("", "none", *_WINDOW_BITS):
        note = "Send the document uncompressed, or as gzip or deflate."
        raise IppError(Status.COMPRESSION_NOT_SUPPORTED, note)


@asynccontextmanager
async def _stored(job: Job, request: Message, document: Document) -> AsyncIterator[Draft]:
    """Store the document and yield it. It is removed again if the block, or the upload, fails."""
    await limits.check_early(job, document.size or 0)
    upload = _Upload(job.source, request.operation_group.text("compression"))
    try:
        await upload.receive(document)
        yield upload.draft
    except BaseException:
        documents.in_background(upload.draft.discard)
        raise


class _Upload:
    """Receives one document into storage, and unpacks it on the way if it is compressed."""

    def __init__(self, address: str, compression: str) -> None:
        self.draft = Draft(address)
        self._address = address
        self._window_bits = _WINDOW_BITS.get(compression)
        self._stream: zlib._Decompress | None = None
        self._check_at = limits.bytes_between_checks()

    async def receive(self, document: Document) -> None:
        batch, is_last = await _next_batch(document, is_first=True)
        size = document.bytes_read
        if is_last and self._window_bits is None and size <= documents.PLAIN_FRAME_BYTES:
            limits.check_size(size)
            return await in_thread("documents", self.draft.store_small, b"".join(batch))
        if not is_last:
            with limits.upload_from(self._address):
                while not is_last:
                    # The next batch arrives while the one before it is being written.
                    writing = asyncio.create_task(self._write(batch, is_last=False))
                    reading = asyncio.create_task(_next_batch(document, is_first=False))
                    try:
                        await writing
                        batch, is_last = await reading
                    finally:
                        reading.cancel()
                        await asyncio.gather(reading, return_exceptions=True)
        return await self._write(batch, is_last=True)

    async def _write(self, batch: list[bytes], *, is_last: bool) -> None:
        pieces = self._unpacked(batch)
        while not await in_thread("documents", self._write_until_check, pieces, is_last):
            await limits.check_arriving(self._address, self.draft.size)
            self._check_at = self.draft.size + limits.bytes_between_checks()
        batch.clear()

    def _write_until_check(self, pieces: Iterator[bytes], is_last: bool) -> bool:
        """Write pieces until the client's share is due for a check. Return True at the end."""
        for piece in pieces:
            limits.check_size(self.draft.size + len(piece))
            self.draft.write(piece)
            if self.draft.size > self._check_at:
                return False
        if is_last:
            if self._stream and not self._stream.eof:
                raise _damaged()
            self.draft.store()
        return True

    def _unpacked(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Yield the data in small pieces, because a few compressed bytes may hold gigabytes."""
        if self._window_bits is None:
            yield from chunks
            return
        for data in chunks:
            piece = b""
            while data or len(piece) == _BATCH_BYTES:
                if not self._stream or (
                    self._stream.eof and data
                ):  # gzip may have several members.
                    self._stream = zlib.decompressobj(self._window_bits)
                try:
                    piece = self._stream.decompress(data, _BATCH_BYTES)
                except zlib.error as error:
                    raise _damaged() from error
                stream = self._stream
                data = stream.unused_data if stream.eof else stream.unconsumed_tail
                yield piece


async def _next_batch(document: Document, *, is_first: bool) -> tuple[list[bytes], bool]:
    """Return the next pieces of the document, and whether they are its last."""
    goal = document.bytes_read + _BATCH_BYTES
    batch = [] if is_first else [await document.read()]
    with suppress(TimeoutError):
        async with asyncio.timeout(_BATCH_SECONDS):
            while document.bytes_read < goal and all(batch[-1:]):
                batch.append(await document.read())
    return batch, not all(batch[-1:])


def _damaged() -> IppError:
    return IppError(Status.COMPRESSION_ERROR, "The compressed document is damaged or cut off.")
