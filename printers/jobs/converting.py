"""Prepares a driverless job for its device: chooses the options, and converts the document."""

import asyncio
import os
import secrets
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import closing
from typing import IO, Any

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from django.conf import settings

from drivers.storage.base import StorageError
from printers.devices import transports
from printers.devices.device import Device, DeviceError, Document, UnreachableError
from printers.driverless import attributes, conversion, routing, setup, vendor_ppds
from printers.driverless.conversion import Converted
from printers.driverless.order import Order
from printers.driverless.sandbox import ConversionError, memory_file
from printers.jobs import documents, tickets
from printers.models import DeviceStatus, Job, Printer
from printers.models.usage import CountedBy
from printers.protocol.ipp import Message
from printers.protocol.ipp.codes import GroupTag
from printers.protocol.ipp.printer import capabilities_of
from printers.runtime.database import in_database

_MAX_BYTES = 1024**3
_CHUNK_BYTES = 512 * 1024
_MAX_CONCURRENT = max(os.cpu_count() or 1, 4)
# For each event loop, the semaphore that limits how many conversions run at once.
_semaphores: "weakref.WeakKeyDictionary[object, asyncio.Semaphore]" = weakref.WeakKeyDictionary()


class Spool:
    """A converted document in an unnamed temporary file, encrypted with a key kept in memory."""

    def __init__(self, converted: Converted) -> None:
        self._cipher = Cipher(algorithms.AES(secrets.token_bytes(32)), modes.CTR(bytes(16)))
        self._repeats = converted.repeats
        self.pages = converted.pages
        settings.SCRATCH_DIR.mkdir(parents=True, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=settings.SCRATCH_DIR)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        encrypt = self._cipher.encryptor().update
        body = iter(lambda: converted.file.read(_CHUNK_BYTES), b"")
        for part in ([converted.opening], body, [converted.closing]):
            self._file.writelines(map(encrypt, part))
        self._file.flush()
        self._length = self._file.tell()
        self.size = self._length * self._repeats

    def open(self) -> Document:
        chunks = self._chunks()
        return Document(b"", lambda: documents.in_thread(next, chunks, b""), self.size)

    def _chunks(self) -> Iterator[bytes]:
        for _ in range(self._repeats):
            decrypt = self._cipher.decryptor().update
            for offset in range(0, self._length, _CHUNK_BYTES):
                yield decrypt(os.pread(self._file.fileno(), _CHUNK_BYTES, offset))


class PreparedJob:
    """A job as its device will receive it. `spool` is None if no conversion was needed.

    A lane caches the last one, so that a job is not converted again for each retry.
    """

    def __init__(
        self, job: Job, request: Message, order: Order | None, spool: Spool | None
    ) -> None:
        self._made_for = job.pk, job.printer_id, job.printer.revision
        self.request = request
        self.order = order
        self.spool = spool

    def is_for(self, job: Job) -> bool:
        """Return whether this was made for the job, with its printer's current settings."""
        return self._made_for == (job.pk, job.printer_id, job.printer.revision)

    def count(self) -> dict[str, Any]:
        """Return the Job fields for the page count, or no fields if nothing was converted."""
        if not self.order or not self.spool:
            return {}
        options = self.request.group(GroupTag.JOB)
        pages = self.spool.pages * (options.number("copies") or 1)
        color_pages = None
        if self.order.is_gray:
            color_pages = 0
        elif self.order.asks_for_color:
            color_pages = pages
        counted = {"pages": pages, "color_pages": color_pages, "counted_by": CountedBy.PDF}
        return counted | {"is_being_counted": False}


async def prepare(job: Job, device: Device) -> PreparedJob:
    """Return the job ready for its device. Raise `ConversionError` if it can never print there."""
    known = await in_database(_knowledge_of, job.printer)
    if not known.setup.is_known:
        known = await _ask_device(job.printer, device) or known
    request, order = routing.route(tickets.ticket_of(job), job.format, known)
    spool = await _convert(job, order) if order else None
    return PreparedJob(job, request, order, spool)


def require_untouched_is_allowed(job: Job) -> None:
    """Raise `ConversionError` if the job may be in colour, and its printer now forbids that.

    The job was checked when it arrived, but staff may have moved it or changed the printer since.
    """
    printer = job.printer
    is_concerned = printer.mono_only and not printer.driver_id and not job.is_test_page
    if is_concerned and setup.Setup.of(printer).takes_only_driverless:
        raise ConversionError(routing.ONLY_DRIVERLESS)


def _knowledge_of(printer: Printer) -> attributes.Knowledge:
    """Load the printer's current settings, its device's capabilities and its PPD."""
    printer = Printer.objects.select_related("vendor_ppd").filter(pk=printer.pk).first() or printer
    status = DeviceStatus.objects.filter(pk=printer.pk).first()
    polled = status.capabilities if status else {}
    ppd = vendor_ppds.load_ppd(printer.vendor_ppd)
    return attributes.Knowledge(setup.Setup.of(printer), polled, ppd)


async def _ask_device(printer: Printer, device: Device) -> attributes.Knowledge | None:
    """Ask for the capabilities of a device that was never polled, perhaps because it was off."""
    try:
        polled = capabilities_of(await transports.describe_patiently(device))
    except UnreachableError:
        raise
    except DeviceError:
        return None  # Sending the job will meet the same error, and report it.
    printer.device_traits = setup.traits_of(polled)
    return attributes.Knowledge(await in_database(setup.Setup.of, printer), polled)


async def _convert(job: Job, order: Order) -> Spool:
    if job.size > _MAX_BYTES:
        raise ConversionError("The document is over 1 GB, too large to convert. Print it in parts.")
    loop = asyncio.get_running_loop()
    async with _semaphores.setdefault(loop, asyncio.Semaphore(_MAX_CONCURRENT)):
        try:
            with await documents.in_thread(_decrypt_to_memory, job) as document:
                converted = await conversion.convert(document, order)
            with converted.file:
                return await documents.in_thread(Spool, converted)
        except OSError as error:  # The server is at fault, so the job waits and does not fail.
            raise StorageError(f"The server cannot convert documents now: {error}") from error


def _decrypt_to_memory(job: Job) -> IO[bytes]:
    """Return the job's decrypted document as a file in memory, which the caller closes."""
    with closing(documents.decrypted(job.document, bytes(job.document_key), job.size)) as chunks:
        return memory_file(chunks)
