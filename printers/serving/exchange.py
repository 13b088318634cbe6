"""One HTTP request and its response, over ASGI."""

import asyncio
import io
from collections.abc import AsyncIterable, Awaitable, Callable, Mapping, MutableMapping
from contextlib import suppress
from functools import cached_property
from typing import Any

from django.core.handlers.asgi import ASGIRequest
from django.http import HttpResponse, StreamingHttpResponse
from django.http.response import HttpResponseBase

from drivers.storage.base import StorageError
from printers.runtime.sockets import HAS_HUNG_UP
from printers.serving.http import Body, ClientGoneError

Scope = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]
Application = Callable[[Scope, Receive, Send], Awaitable[None]]

_DRAIN_SECONDS = 0.2


class Exchange(Body):
    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._scope, self._receive, self._send = scope, receive, send
        self.body_ended = False
        self._is_answered_early = False

    @cached_property
    def request(self) -> ASGIRequest:
        """Return a Django request with no body, as Django would spool the whole body first."""
        return ASGIRequest(self._scope, io.BytesIO())

    def header(self, name: str) -> str:
        return str(dict(self._scope["headers"]).get(name.encode(), b"").decode("latin-1"))

    @property
    def is_abandoned(self) -> bool:
        return bool(self._scope.get(HAS_HUNG_UP, bool)())

    async def read(self) -> bytes:
        """Return the next chunk of the body, or no bytes at its end."""
        while not self.body_ended:
            event = await self._receive()
            if event["type"] == "http.disconnect":
                raise ClientGoneError
            self.body_ended = not event.get("more_body")
            if body := event.get("body"):
                return bytes(body)
        return b""

    async def drain(self) -> None:
        """Wait only a moment for the rest. `respond` discards what is left, after it has answered.

        So a client that reads while it sends learns at once that a large job is refused.
        """
        if not self.body_ended:
            with suppress(TimeoutError):
                await asyncio.wait_for(super().drain(), _DRAIN_SECONDS)
            self._is_answered_early = not self.body_ended

    async def respond(self, response: HttpResponseBase) -> None:
        status, headers = response.status_code, dict(response.items())
        if isinstance(response, StreamingHttpResponse):
            await self.start(status, headers)
            # If storage fails, the web server drops the connection, so the client can tell from
            # Content-Length that the download is incomplete.
            with suppress(StorageError):
                await self.stream(response)
        # A 304, or the answer to HEAD, describes a body that is not sent.
        elif status == 304 or "Content-Length" in headers:
            await self.start(status, headers)
            await self.write()
        elif isinstance(response, HttpResponse):
            await self.reply(status, headers, response.content)

    async def start(self, status: int, headers: Mapping[str, object]) -> None:
        pairs = [(name.encode(), str(value).encode("latin-1")) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": pairs})

    async def write(self, data: bytes = b"", *, more: bool = False) -> None:
        await self._send({"type": "http.response.body", "body": data, "more_body": more})

    async def reply(self, status: int, headers: Mapping[str, object], body: bytes) -> None:
        closing = {"Connection": "close"} if self._is_answered_early else {}
        await self.start(status, {**headers, **closing, "Content-Length": len(body)})
        await self.write(body, more=self._is_answered_early)
        if self._is_answered_early:
            with suppress(ClientGoneError):
                await super().drain()
            await self.write()

    async def stream(self, chunks: AsyncIterable[bytes]) -> None:
        """Send the chunks as the response's body, and stop if the client disconnects."""
        gone = asyncio.create_task(self._until_disconnect())
        try:
            async for chunk in chunks:
                if gone.done():
                    return
                await self.write(chunk, more=True)
            await self.write()
        finally:
            gone.cancel()

    async def _until_disconnect(self) -> None:
        while (await self._receive())["type"] != "http.disconnect":
            pass
