"""The short cut of `wprn serve`: it calls the print protocols' views without Django's handler.

Django's handler would spool a whole job before the view ran. For a driver request, the handler
would also cost ten times as much as the view.
"""

import asyncio
import gc
import threading
from contextlib import suppress

from drivers.storage.base import StorageError
from printers.jobs import sender
from printers.serving.directory import directory
from printers.serving.exchange import Application, Exchange, Receive, Scope, Send
from printers.serving.journal import journal
from printers.serving.listing import cups_list
from printers.serving.proxies import identify_client
from printers.serving.routing import STREAMED_BODY, protocol_route
from printers.webpnp import server_heartbeat


def start_beside_wsgi() -> None:
    """Start the background work of a WSGI process, which has no lifespan events.

    A thread then writes the requests' log entries, so that no request waits for a write lock.
    """
    server_heartbeat.announce()
    sender.start_sender_thread()
    threading.Thread(target=asyncio.run, args=[journal.keep_flushing()], daemon=True).start()


class ProtocolApplication:
    """An ASGI application that answers the print protocols, and passes the rest to `pages`."""

    def __init__(self, pages: Application) -> None:
        self._pages = pages

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._run_lifespan(receive, send)
        exchange = Exchange(scope, receive, send) if scope["type"] == "http" else None
        route = protocol_route(exchange.request) if exchange else None
        if not exchange or not route:
            return await self._pages(scope, receive, send)
        identify_client(exchange.request)
        exchange.request.META[STREAMED_BODY] = exchange
        await exchange.respond(await route.func(exchange.request, **route.kwargs))

    async def _run_lifespan(self, receive: Receive, send: Send) -> None:
        await receive()
        await asyncio.to_thread(server_heartbeat.announce)
        await directory.refresh()
        gc.freeze()  # What is loaded by now stays, so the garbage collector need not look at it.
        gc.set_threshold(20_000)  # By default it would run several times for each job.
        stop_sender = sender.start_sender_thread()
        loops = directory.keep_fresh(), cups_list.keep_fresh(), journal.keep_flushing()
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
            await directory.direct_urls.get("warm-up", "GET")
