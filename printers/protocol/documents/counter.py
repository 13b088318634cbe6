"""The child process that counts pages for `printers.jobs.counting`.

This is the one module of `printers.protocol` that has I/O. It is here to load no Django.
"""

import io
import json
import os
import resource
import sys
from contextlib import suppress
from typing import IO, Any

from printers.protocol.documents.page_counts import count_pages

_MEMORY_BYTES = 1024**3
_BUFFER_BYTES = 1024**2


class _Document(io.RawIOBase):
    """The next `size` bytes of a stream."""

    def __init__(self, stream: IO[bytes], size: int) -> None:
        self._stream = stream
        self._remaining = size

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._stream.read(min(len(buffer), self._remaining))
        buffer[: len(data)] = data
        self._remaining -= len(data)
        return len(data)


def serve() -> None:
    """Count each document on standard input, until the parent closes the pipe or dies."""
    os.nice(15)  # Printing comes first.
    with suppress(ValueError):  # A lower limit may be in force already.
        resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A core dump would contain the document.
    while size := sys.stdin.buffer.readline():
        document = io.BufferedReader(_Document(sys.stdin.buffer, int(size)), _BUFFER_BYTES)
        count = count_pages(document)
        # Skip the rest of the document, to reach the next one's size.
        while document.read(_BUFFER_BYTES):
            pass
        print(json.dumps(count), flush=True)
