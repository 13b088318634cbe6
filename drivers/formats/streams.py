import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

from drivers.formats.limits import READ_CHUNK


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def read_chunks(stream: Readable, chunk_size: int = READ_CHUNK) -> Iterator[bytes]:
    while chunk := stream.read(chunk_size):
        yield chunk


def read_exactly(stream: Readable, size: int) -> Iterator[bytes]:
    """The next `size` bytes, in chunks."""
    while size > 0:
        chunk = stream.read(min(size, READ_CHUNK))
        if not chunk:
            raise EOFError("the data ends early")
        size -= len(chunk)
        yield chunk


def file_chunks(path: Path, start: int = 0) -> Iterator[bytes]:
    with path.open("rb") as stream:
        stream.seek(start)
        yield from read_chunks(stream)


def file_sha256(path: Path, start: int = 0) -> str:
    with path.open("rb") as stream:
        stream.seek(start)
        return hashlib.file_digest(stream, "sha256").hexdigest()
