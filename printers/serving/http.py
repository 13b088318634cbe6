"""Requests and responses as the protocols need them, under WSGI and ASGI alike."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress

from django.conf import settings
from django.http import HttpRequest, HttpResponse, StreamingHttpResponse

from printers.runtime import base_urls
from printers.runtime.sockets import has_hung_up
from printers.runtime.threads import in_thread

SILENT_SECONDS = 300  # How long a client may send nothing in the middle of a request.
_READ_BYTES = 64 * 1024


class ClientGoneError(Exception):
    """The client hung up before the end of its request."""


class Body:
    """A request's body, read as it arrives."""

    async def read(self) -> bytes:
        """Return the next chunk, or no bytes at the end."""
        raise NotImplementedError

    @property
    def is_abandoned(self) -> bool:
        """Return whether the client has hung up, even with some of its bytes unread."""
        return False

    async def drain(self) -> None:
        """Read and discard the rest of the body.

        Many clients read no answer until they have sent everything, however long that takes.
        """
        with suppress(TimeoutError):
            while await asyncio.wait_for(self.read(), settings.DEVICE_TIMEOUT or SILENT_SECONDS):
                pass


class DjangoBody(Body):
    """The body of a request that came through a WSGI server, or Django's own ASGI handler.

    `is_withheld` means that the request is chunked, and the WSGI server cannot pass such a body on.
    """

    def __init__(self, request: HttpRequest) -> None:
        self._bytes_left = content_length(request)
        # Django reads a WSGI request that has no length as empty, although the server may hold it.
        is_chunked = self._bytes_left is None and "Transfer-Encoding" in request.headers
        is_unmeasured = is_chunked and "wsgi.input" in request.META
        self._stream = request.META["wsgi.input"] if is_unmeasured else request
        self.is_withheld = is_unmeasured and not request.META.get("wsgi.input_terminated")
        self._reading: asyncio.Future[bytes] | None = None
        self._connection = request.META.get("gunicorn.socket")

    @property
    def is_abandoned(self) -> bool:
        return bool(self._connection) and has_hung_up(self._connection)

    async def read(self) -> bytes:
        # A read that timed out goes on in its thread, so wait for that one and start no second
        # read.
        if not self._reading:
            self._reading = asyncio.ensure_future(asyncio.to_thread(self._stream.read, _READ_BYTES))
        try:
            chunk = await asyncio.shield(self._reading)
        except OSError as error:
            raise ClientGoneError from error
        self._reading = None
        if self._bytes_left:
            if not chunk:
                raise ClientGoneError
            self._bytes_left -= len(chunk)
        return chunk


class BlockingStream(StreamingHttpResponse):
    """Streams a blocking iterator, which Django under ASGI would first read whole into memory."""

    async def __aiter__(self) -> AsyncIterator[bytes]:
        chunks = iter(self)
        while chunk := await in_thread("downloads", next, chunks, b""):
            yield chunk


def text_response(status: int, text: str, **headers: str) -> HttpResponse:
    plain = {
        "Content-Type": "text/plain; charset=utf-8",
        "X-Content-Type-Options": "nosniff",
        "Cache-Control": "no-store",
    }
    content = f"{text}\n".encode(errors="replace")
    return HttpResponse(content, status=status, headers=plain | headers)


def address_of(request: HttpRequest) -> str:
    return str(request.META.get("REMOTE_ADDR", ""))


def base_url_of(request: HttpRequest) -> str:
    """Return the base URL for a request. Any host is accepted, and only guides the choice."""
    return base_urls.choose(request.scheme or "http", request.META.get("HTTP_HOST", ""))


def content_length(request: HttpRequest) -> int | None:
    length = str(request.META.get("CONTENT_LENGTH", ""))
    return int(length) if length.isdecimal() else None
