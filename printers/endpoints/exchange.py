"""One HTTP request and its response, over ASGI."""

import asyncio
from collections.abc import AsyncIterable, Awaitable, Callable, Mapping, MutableMapping
from contextlib import suppress
from typing import Any

from printers import base_urls

Scope = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[MutableMapping[str, Any]]]
Send = Callable[[MutableMapping[str, Any]], Awaitable[None]]
Application = Callable[[Scope, Receive, Send], Awaitable[None]]

_DRAIN_SECONDS = 10


class ClientGoneError(Exception):
    """The client hung up before the end of its request."""


class Exchange:
    def __init__(self, scope: Scope, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self._headers: dict[bytes, bytes] = dict(scope["headers"])
        self.method: str = scope["method"]
        self.scheme: str = scope["scheme"]
        self.query: str = scope["query_string"].decode("latin-1")
        self.address: str = (scope.get("client") or ("",))[0]
        self.body_ended = False

    def header(self, name: str) -> str:
        return self._headers.get(name.encode(), b"").decode("latin-1")

    @property
    def base_url(self) -> str:
        return base_urls.choose(self.scheme, self.header("host"))

    async def read(self) -> bytes:
        """The next piece of the body, or nothing at its end."""
        while not self.body_ended:
            event = await self._receive()
            if event["type"] == "http.disconnect":
                raise ClientGoneError
            self.body_ended = not event.get("more_body")
            if body := event.get("body"):
                return bytes(body)
        return b""

    async def drain(self) -> None:
        """Many clients read no answer until they have sent everything."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_SECONDS):
                while await self.read():
                    pass

    async def start(self, status: int, headers: Mapping[str, object]) -> None:
        pairs = [(name.encode(), str(value).encode("latin-1")) for name, value in headers.items()]
        await self._send({"type": "http.response.start", "status": status, "headers": pairs})

    async def write(self, data: bytes = b"", *, more: bool = False) -> None:
        await self._send({"type": "http.response.body", "body": data, "more_body": more})

    async def reply(self, status: int, headers: Mapping[str, object], body: bytes = b"") -> None:
        await self.start(status, {**headers, "Content-Length": len(body)})
        await self.write(body)

    async def reply_text(self, status: int, text: str, **headers: str) -> None:
        plain = {
            "Content-Type": "text/plain; charset=utf-8",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }
        await self.reply(status, plain | headers, f"{text}\n".encode(errors="replace"))

    async def stream(self, chunks: AsyncIterable[bytes]) -> None:
        """Send the body, and stop reading it if the client goes away."""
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
