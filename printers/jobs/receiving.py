"""Receives a client's document into storage, and unpacks it on the way if it is compressed."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager

from printers.devices.device import Document
from printers.jobs import documents, limits
from printers.jobs.documents import Draft
from printers.protocol.ipp import IppError
from printers.protocol.ipp.codes import Status

_WINDOW_BITS = {"gzip": 16 + zlib.MAX_WBITS, "deflate": -zlib.MAX_WBITS}
_BATCH_BYTES = 512 * 1024  # Handing less to a thread would cost more than the thread saves.


def check_compression(name: str) -> None:
    if name not in ("", "none", *_WINDOW_BITS):
        note = "Send the document uncompressed, or as gzip or deflate."
        raise IppError(Status.COMPRESSION_NOT_SUPPORTED, note)


@asynccontextmanager
async def stored(document: Document, compression: str, address: str) -> AsyncIterator[Draft]:
    """Store the document and yield it. It is removed again if the block, or the upload, fails."""
    draft = Draft()
    unpacker = _Unpacker(compression)

    def write(batch: list[bytes], is_last: bool) -> None:
        for chunk in batch:
            for piece in unpacker.unpack(chunk):
                limits.check_size(draft.size + len(piece))
                draft.write(piece)
        if is_last:
            unpacker.check_end()
            draft.store()

    writing: asyncio.Future[None] | None = None
    try:
        with limits.upload_from(address) as upload:
            is_last = False
            while not is_last:
                # The next batch arrives while the one before it is being written.
                batch, is_last = await _next_batch(document)
                if writing:
                    await writing
                upload.grow_to(draft.size)
                writing = asyncio.ensure_future(documents.in_thread(write, batch, is_last))
            if writing:
                await writing
            yield draft
    except BaseException:
        if writing:
            writing.cancel()
            await asyncio.gather(writing, return_exceptions=True)
        documents.in_background(draft.discard)
        raise


async def _next_batch(document: Document) -> tuple[list[bytes], bool]:
    """Return the next pieces of the document, and whether they are its last."""
    batch: list[bytes] = []
    goal = document.bytes_read + _BATCH_BYTES
    while document.bytes_read < goal:
        if not (chunk := await document.read()):
            return batch, True
        batch.append(chunk)
    return batch, False


class _Unpacker:
    """Decompresses a gzip or deflate stream. Uncompressed data passes through."""

    def __init__(self, compression: str) -> None:
        self._window_bits = _WINDOW_BITS.get(compression)
        self._stream: zlib._Decompress | None = None

    def unpack(self, data: bytes) -> Iterator[bytes]:
        """Yield the data in small pieces, because a few compressed bytes may hold gigabytes."""
        if self._window_bits is None:
            yield data
            return
        piece = b""
        while data or len(piece) == _BATCH_BYTES:
            if not self._stream or (self._stream.eof and data):  # gzip may have several members.
                self._stream = zlib.decompressobj(self._window_bits)
            try:
                piece = self._stream.decompress(data, _BATCH_BYTES)
            except zlib.error as error:
                raise _damaged() from error
            data = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            yield piece

    def check_end(self) -> None:
        if self._stream and not self._stream.eof:
            raise _damaged()


def _damaged() -> IppError:
    return IppError(Status.COMPRESSION_ERROR, "The compressed document is damaged or cut off.")
