"""Gets a driverless job ready for its device: its options, and its document in that language."""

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

from drivers.storage import StorageError
from printers import conversion, driverless
from printers.conversion import ConversionError, Converted, Order
from printers.database import in_database
from printers.devices import transports
from printers.devices.device import Device, DeviceError, Document, UnreachableError
from printers.jobs import _documents, _tickets
from printers.models import DeviceStatus, Job, Printer
from printers.models.usage import CountedBy
from printers.protocol.ipp import Message
from printers.protocol.ipp_codes import GroupTag
from printers.protocol.ipp_printer import capabilities_of

_LARGEST_BYTES = 1024**3
_CHUNK_BYTES = 512 * 1024
_AT_ONCE = max(os.cpu_count() or 1, 4)
_turns: "weakref.WeakKeyDictionary[object, asyncio.Semaphore]" = weakref.WeakKeyDictionary()


class Spool:
    """A converted document in a nameless file, under a key that only this object has."""

    def __init__(self, converted: Converted) -> None:
        self._cipher = Cipher(algorithms.AES(secrets.token_bytes(32)), modes.CTR(bytes(16)))
        self._repeats, self.pages = converted.repeats, converted.pages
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
        return Document(b"", lambda: _documents.in_thread(next, chunks, b""), self.size)

    def _chunks(self) -> Iterator[bytes]:
        for _ in range(self._repeats):
            decrypt = self._cipher.decryptor().update
            for at in range(0, self._length, _CHUNK_BYTES):
                yield decrypt(os.pread(self._file.fileno(), _CHUNK_BYTES, at))


class Prepared:
    """A job as its device will get it. A lane keeps the last one while that device is off."""

    def __init__(
        self, job: Job, request: Message, order: Order | None, spool: Spool | None
    ) -> None:
        self._made_for = job.pk, job.printer_id, job.printer.revision
        self.request, self.order, self.spool = request, order, spool

    def fits(self, job: Job) -> bool:
        return self._made_for == (job.pk, job.printer_id, job.printer.revision)

    def count(self) -> dict[str, Any]:
        """Return the job's page count, if a conversion has found it on its way."""
        if not self.order or not self.spool:
            return {}
        options = self.request.group(GroupTag.JOB)
        pages = self.spool.pages * (options.number("copies") or 1)
        color_pages = 0 if self.order.is_gray else pages if self.order.asks_for_color else None
        counted = {"pages": pages, "color_pages": color_pages, "counted_by": CountedBy.PDF}
        return counted | {"is_being_counted": False}


async def prepare(job: Job, device: Device) -> Prepared:
    """Raise `ConversionError` if the job can never print here."""
    known = await in_database(_knowledge_of, job.printer)
    if not known.setup.is_known:
        known = await _ask_device(job.printer, device) or known
    request, order = driverless.route(_tickets.ticket_of(job), job.format, known)
    return Prepared(job, request, order, await _convert(job, order) if order else None)


def _knowledge_of(printer: Printer) -> driverless.Knowledge:
    printer = Printer.objects.select_related("vendor_ppd").filter(pk=printer.pk).first() or printer
    status = DeviceStatus.objects.filter(pk=printer.pk).first()
    polled = status.capabilities if status else {}
    ppd = driverless.load_ppd(printer.vendor_ppd)
    return driverless.Knowledge(driverless.Setup.of(printer), polled, ppd)


async def _ask_device(printer: Printer, device: Device) -> driverless.Knowledge | None:
    """Ask a device that has never been polled. It may have been off until this moment."""
    try:
        polled = capabilities_of(await transports.describe_patiently(device))
    except UnreachableError:
        raise
    except DeviceError:
        return None  # Sending the job meets the same fault, and reports it.
    printer.device_traits = driverless.traits_of(polled)
    return driverless.Knowledge(driverless.Setup.of(printer), polled)


async def _convert(job: Job, order: Order) -> Spool:
    if job.size > _LARGEST_BYTES:
        raise ConversionError("A document of over 1 GB cannot be converted. Print it in parts.")
    async with _turns.setdefault(asyncio.get_running_loop(), asyncio.Semaphore(_AT_ONCE)):
        try:
            with await _documents.in_thread(_in_memory, job) as document:
                converted = await conversion.convert(document, order)
            with converted.file:
                return await _documents.in_thread(Spool, converted)
        except OSError as error:  # The server's own fault must not fail the job.
            raise StorageError(f"The server cannot convert documents now: {error}") from error


def _in_memory(job: Job) -> IO[bytes]:
    file = os.fdopen(os.memfd_create("document"), "w+b")
    try:
        with closing(_documents.decrypted(job.document, bytes(job.document_key), job.size)) as read:
            file.writelines(read)
        file.flush()
    except BaseException:
        file.close()
        raise
    return file
