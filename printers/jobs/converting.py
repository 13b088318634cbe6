"""Prepares a driverless job for its device: chooses the options, and converts the document."""

import asyncio
import logging
import os
import secrets
import tempfile
import threading
import weakref
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from django.conf import settings

from drivers.storage.base import StorageError
from printers.devices.device import Document
from printers.driverless import conversion, routing
from printers.driverless.order import ConversionError, Order
from printers.driverless.routing import Route
from printers.jobs import documents
from printers.jobs.fitness import Destination
from printers.models import Job
from printers.models.usage import CountedBy
from printers.protocol.ipp import Message
from printers.protocol.ipp.codes import GroupTag
from printers.runtime.threads import in_thread, pool
from printers.runtime.waking import ChangeNotifier

logger = logging.getLogger(__name__)

_MAX_BYTES = 1024**3
_CHUNK_BYTES = 512 * 1024
_SLOTS = max(os.cpu_count() or 1, 4)  # For quick conversions, and as many again for long ones.
_QUICK_SECONDS = 5
# A document this small may use the disk's reserve, because printing it frees room.
_SMALL_BYTES = 1024**2


class _Part:
    """An unnamed temporary file, encrypted with a key that is kept only in memory."""

    def __init__(self) -> None:
        self._cipher = Cipher(algorithms.AES(secrets.token_bytes(32)), modes.CTR(bytes(16)))
        self._encrypt = self._cipher.encryptor().update
        settings.SCRATCH_DIR.mkdir(mode=0o700, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=settings.SCRATCH_DIR)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def write(self, data: bytes) -> None:
        self._file.write(self._encrypt(data))
        self._file.flush()

    def chunks(self) -> Iterator[bytes]:
        decrypt = self._cipher.decryptor().update
        for offset in range(0, self._file.tell(), _CHUNK_BYTES):
            yield decrypt(os.pread(self._file.fileno(), _CHUNK_BYTES, offset))


class Spool:
    """A job's converted document, on disk."""

    def __init__(self, job: Job, order: Order, called_off: threading.Event) -> None:
        """Convert the document. This blocks until the last page is done."""
        self._parts: dict[int, _Part] = defaultdict(_Part)
        self._length = 0
        with closing(documents.decrypted(job.document, bytes(job.document_key), job.size)) as read:
            converted = conversion.convert(read, order, self._add, called_off)
        self._opening = converted.opening.encode("latin-1", errors="replace")
        self._repeats = converted.repeats
        self.pages = converted.pages

    def _add(self, part: int, data: bytes) -> None:
        self._length += len(data)
        if self._length > max(documents.room_on_disk(), _SMALL_BYTES):  # So half stays free.
            raise ConversionError(
                "The server's disk has no room for the converted pages. Print it in parts, or ask "
                "your IT staff."
            )
        self._parts[part].write(data)

    def open(self) -> Document:
        size = len(self._opening) + self._length * self._repeats
        return documents.read_in_thread(filter(None, self._chunks()), size)

    def _chunks(self) -> Iterator[bytes]:
        yield self._opening
        for _ in range(self._repeats):
            for _, part in sorted(self._parts.items()):
                yield from part.chunks()


class PreparedJob(NamedTuple):
    """A job as its device will receive it.

    A lane keeps the last one, so that a job is not converted again for each retry.
    """

    made_for: tuple[int, int, int]  # The job's number, and its printer's ID and revision.
    route: Route
    spool: Spool | None  # None if no conversion was needed.

    def page_fields(self) -> dict[str, Any]:
        """Return the Job fields for the page count, or no fields if nothing was converted."""
        order = self.route.order
        if not order or not self.spool:
            return {}
        pages = self.spool.pages * (self.route.request.group(GroupTag.JOB).number("copies") or 1)
        color_pages = None
        if order.is_gray:
            color_pages = 0
        elif order.asks_for_color:
            color_pages = pages
        return {"pages": pages, "color_pages": color_pages, "counted_by": CountedBy.PDF}


def key_of(job: Job, target: Destination) -> tuple[int, int, int]:
    return job.pk, target.printer_id, target.revision


class _Slots:
    """Limits how many conversions run at once. One client gets at most half of the slots."""

    def __init__(self) -> None:
        self._taken: Counter[str] = Counter()
        self._freed = ChangeNotifier()

    def try_to_take(self, address: str) -> bool:
        is_free = self._taken.total() < _SLOTS and self._taken[address] < _SLOTS // 2
        if is_free:
            self._taken[address] += 1
        return is_free

    async def take(self, address: str) -> None:
        while not self.try_to_take(address):
            await self._freed.subscribe().wait()

    def free(self, address: str) -> None:
        self._taken -= Counter([address])
        self._freed.notify()


class Converter:
    """Runs one sender's conversions, so that long ones never keep quick ones waiting for long."""

    def __init__(self) -> None:
        self._quick, self._long = _Slots(), _Slots()

    async def prepare(self, job: Job, ticket: Message, target: Destination) -> PreparedJob:
        """Return the job ready for its device, or raise `ConversionError`."""
        route = routing.route(ticket, job.format, target.known)
        spool = await self._convert_in_turn(job, route.order) if route.order else None
        return PreparedJob(key_of(job, target), route, spool)

    async def _convert_in_turn(self, job: Job, order: Order) -> Spool:
        """Begin in a quick slot. Go on in a long one, or start again once a long one is free."""
        await self._quick.take(job.source)
        converting = asyncio.create_task(_convert(job, order))
        try:
            try:
                if (await asyncio.wait([converting], timeout=_QUICK_SECONDS))[0]:
                    return converting.result()
            finally:
                self._quick.free(job.source)
            if not self._long.try_to_take(job.source):
                converting.cancel()
                await self._long.take(job.source)
                converting = asyncio.create_task(_convert(job, order))
            try:
                return await converting
            finally:
                self._long.free(job.source)
        finally:
            converting.cancel()
            await asyncio.gather(converting, return_exceptions=True)


async def _convert(job: Job, order: Order) -> Spool:
    if job.size > _MAX_BYTES:
        raise ConversionError("The document is over 1 GB, too large to convert. Print it in parts.")
    called_off = threading.Event()
    try:
        return await in_thread("converting", _spool, job, order, called_off)
    except OSError as error:  # The server is at fault, so the job waits and does not fail.
        raise StorageError(f"The server cannot convert documents now: {error}") from error
    finally:
        called_off.set()
        pool("converting").submit(conversion.start_spare)


def _spool(job: Job, order: Order, called_off: threading.Event) -> Spool:
    try:
        return Spool(job, order, called_off)
    except conversion.DoubtfulError as error:
        logger.info("Job %d is drawn again, as pictures. %s", job.pk, error)
    return Spool(job, replace(order, as_pictures=True), called_off)
