"""Responses that a browser saves as a file."""

import os
from collections.abc import Iterator
from typing import IO

from django.http import HttpResponse, StreamingHttpResponse
from django.utils.http import content_disposition_header

from drivers.storage.base import CHUNK_BYTES
from printers.serving.http import BlockingStream


def attachment(content: bytes, name: str, content_type: str) -> HttpResponse:
    return HttpResponse(content, headers=_headers(name, content_type))


def streamed_attachment(file: IO[bytes], name: str, content_type: str) -> StreamingHttpResponse:
    """Return a response that sends the file in chunks, and then closes it."""

    def chunks() -> Iterator[bytes]:
        with file:
            while chunk := file.read(CHUNK_BYTES):
                yield chunk

    headers = _headers(name, content_type) | {"Content-Length": str(file.seek(0, os.SEEK_END))}
    file.seek(0)
    return BlockingStream(chunks(), headers=headers)


def _headers(name: str, content_type: str) -> dict[str, str]:
    disposition = content_disposition_header(True, name) or ""
    return {"Content-Type": content_type, "Content-Disposition": disposition}
