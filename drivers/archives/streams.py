"""Helpers that read, hash and process files without holding them in memory."""

import hashlib
import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Protocol, TypeVar

from drivers.archives.limits import READ_CHUNK

Item = TypeVar("Item")
Result = TypeVar("Result")
_THREADS = min(os.cpu_count() or 1, 8)


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


def read_chunks(stream: Readable, chunk_size: int = READ_CHUNK) -> Iterator[bytes]:
    while chunk := stream.read(chunk_size):
        yield chunk


def read_exactly(stream: Readable, size: int) -> Iterator[bytes]:
    """Yield the next `size` bytes in chunks. Raise EOFError if the stream has fewer."""
    while size > 0:
        chunk = stream.read(min(size, READ_CHUNK))
        if not chunk:
            raise EOFError("the data ends early")
        size -= len(chunk)
        yield chunk


def file_chunks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        yield from read_chunks(stream)


def file_sha256(path: Path, start: int = 0) -> str:
    with path.open("rb") as stream:
        stream.seek(start)
        return hashlib.file_digest(stream, "sha256").hexdigest()


def in_parallel(
    work: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[Result, None, None]:
    """Yield `work(item)` for each item in order, using a pool of threads.

    Executor.map would read every item into memory before it yielded the first result.
    """
    with ThreadPoolExecutor(_THREADS) as pool:
        running: deque[Future[Result]] = deque()
        for item in items:
            running.append(pool.submit(work, item))
            if len(running) > 2 * _THREADS:
                yield running.popleft().result()
        for future in running:
            yield future.result()
