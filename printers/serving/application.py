"""The short cut of `wprn serve`: it calls the print protocols' views without Django's handler.

Django's handler would spool a whole job before the view ran. For a driver request, the handler
would also cost ten times as much as the view.
"""

import asyncio
import gc
import os
import threading
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, Self

from django.http import HttpRequest

from drivers.storage.base import StorageError
from printers.jobs import running
from printers.runtime.database import on_request_thread
from printers.serving.directory import Directory
from printers.serving.exchange import Application, Exchange, Receive, Scope, Send
from printers.serving.http import Body
from printers.serving.journal import Journal
from printers.serving.routing import protocol_route
from printers.webpnp import server_heartbeat

_shared_journals: list[Journal] = []


class Memory(NamedTuple):
    """The cache of printers and the buffer of log entries that the views work with."""

    directory: Directory
    journal: Journal


class ShortCut(NamedTuple):
    """What `ProtocolApplication` gives a view besides the request. It travels in `META`."""

    memory: Memory
    body: Body

    @classmethod
    def of(cls, request: HttpRequest) -> Self | None:
        return request.META.get(__name__)


@asynccontextmanager
async def memory_of(request: HttpRequest, name: str) -> AsyncIterator[Memory]:
    """Yield the directory and the journal for a request.

    `wprn serve` keeps every printer in memory. Under any other server, each request reads its own
    printer from the database, and has its own journal.
    """
    if short_cut := ShortCut.of(request):
        yield short_cut.memory
        return
    with on_request_thread():
        memory = Memory(Directory(only=name), Journal())
        yield memory
        if _shared_journals:
            _shared_journals[0].absorb(memory.journal)
        else:
            await memory.journal.flush()


def start_beside_wsgi() -> None:
    """Start the background work of a WSGI process, which has no lifespan events.

    A thread then writes the requests' log entries, so that no request waits for a write lock.
    """
    server_heartbeat.announce()
    running.start_sender_thread()
    journal = Journal()
    _shared_journals.append(journal)
    os.register_at_fork(after_in_child=_shared_journals.clear)  # A fork does not copy the thread.
    threading.Thread(target=asyncio.run, args=[journal.keep_flushing()], daemon=True).start()


class ProtocolApplication:
    """An ASGI application that answers the print protocols, and passes the rest to `pages`."""

    def __init__(self, pages: Application) -> None:
        self._pages = pages
        self._memory = Memory(Directory(), Journal())

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._run_lifespan(receive, send)
        exchange = Exchange(scope, receive, send) if scope["type"] == "http" else None
        route = protocol_route(exchange.request) if exchange else None
        if not exchange or not route:
            return await self._pages(scope, receive, send)
        exchange.request.META[__name__] = ShortCut(self._memory, exchange)
        await exchange.respond(await route.func(exchange.request, **route.kwargs))

    async def _run_lifespan(self, receive: Receive, send: Send) -> None:
        directory, journal = self._memory
        await receive()
        await asyncio.to_thread(server_heartbeat.announce)
        await directory.refresh()
        gc.freeze()  # What is loaded by now stays, so the garbage collector need not look at it.
        stop_sender = running.start_sender_thread()
        loops = directory.keep_fresh(), directory.details.keep_fresh(), journal.keep_flushing()
        tasks = [asyncio.create_task(work) for work in (*loops, self._warm_up())]
        await send({"type": "lifespan.startup.complete"})
        await receive()
        for task in tasks:
            task.cancel()
        await journal.flush()
        await asyncio.to_thread(stop_sender)
        await send({"type": "lifespan.shutdown.complete"})

    async def _warm_up(self) -> None:
        """Find S3's credentials and region before a client needs them, because that is slow."""
        with suppress(StorageError):
            await self._memory.directory.direct_urls.get("warm-up", "GET")
