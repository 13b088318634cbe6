"""Picks the protocol's requests out, and passes all others on."""

import asyncio
import gc
import re
from collections.abc import Awaitable
from contextlib import suppress

from django.db import Error

from drivers.storage import StorageError, object_store
from printers.endpoints import download
from printers.endpoints.directory import Directory
from printers.endpoints.exchange import Application, ClientGoneError, Exchange, Receive, Scope, Send
from printers.endpoints.ipp import answer_ipp
from printers.endpoints.journal import Journal
from printers.endpoints.selection import select

_ROUTE = re.compile(
    r"/printers/(?P<name>[^/]+)"
    r"(?:/(?:(?P<port>\.printer/?)|jobs/[0-9]+|(?P<webpnp>[0-9a-f]{64})\.webpnp"
    r"|files/(?P<file>[0-9a-f]{64}))?)?",
    re.IGNORECASE | re.ASCII,
)


class ProtocolApplication:
    def __init__(self, pages: Application) -> None:
        self._pages = pages
        self._directory, self._journal = Directory(), Journal()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._live(receive, send)
        route = _ROUTE.fullmatch(scope["path"]) if scope["type"] == "http" else None
        answer = self._answer(Exchange(scope, receive, send), route) if route else None
        with suppress(ClientGoneError):
            await (answer or self._pages(scope, receive, send))

    def _answer(self, exchange: Exchange, route: re.Match[str]) -> Awaitable[None] | None:
        name = route["name"]
        if exchange.method == "POST":
            return answer_ipp(exchange, name, self._directory, self._journal)
        if exchange.method not in ("GET", "HEAD"):
            return exchange.reply_text(405, "Use GET, HEAD or POST.", Allow="GET, HEAD, POST")
        if route["webpnp"] or route["file"]:
            return self._download(exchange, route)
        # A person who opens the printer's URL in a browser gets its page.
        is_browser = "text/html" in exchange.header("accept")
        if "createexe" in exchange.query.lower() or (
            (route["port"] or exchange.query) and not is_browser
        ):
            return select(exchange, name, self._directory, self._journal)
        return None

    async def _download(self, exchange: Exchange, route: re.Match[str]) -> None:
        entry = await self._directory.find(route["name"])
        find = download.find_webpnp if route["webpnp"] else download.find_support_file
        try:
            found = await find(entry, (route["webpnp"] or route["file"]).lower())
        except Error:
            return await exchange.reply_text(503, "The database is down. Try again shortly.")
        await download.send_download(exchange, found)

    async def _live(self, receive: Receive, send: Send) -> None:
        await receive()
        await self._directory.refresh()
        with suppress(StorageError):  # Finding S3's credentials is slow, so no client waits for it.
            object_store().direct_url("warm-up", "GET")
        gc.freeze()  # Or each full collection would walk every printer, and all of Django.
        loops = self._directory.keep_fresh(), self._journal.keep_flushing()
        tasks = [asyncio.create_task(loop) for loop in loops]
        await send({"type": "lifespan.startup.complete"})
        await receive()
        for task in tasks:
            task.cancel()
        await self._journal.flush()
        await send({"type": "lifespan.shutdown.complete"})
