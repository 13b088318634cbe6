"""Database work from asynchronous code."""

import asyncio
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import ParamSpec, TypeVar

from asgiref.sync import sync_to_async
from django.db import Error, connection

P = ParamSpec("P")
T = TypeVar("T")

_has_request_thread = ContextVar("has_request_thread", default=False)


@contextmanager
def on_request_thread() -> Iterator[None]:
    """Inside Django's request cycle, queries belong on the connection that Django looks after."""
    token = _has_request_thread.set(True)
    try:
        yield
    finally:
        _has_request_thread.reset(token)


@cache
def _threads(purpose: str) -> ThreadPoolExecutor:
    # Each thread keeps one connection, so a crowd of clients cannot exhaust the database's.
    # SQLite takes one writer at a time, and a second one would only sleep and poll for the lock.
    is_single = purpose == "writing" and connection.vendor == "sqlite"
    return ThreadPoolExecutor(1 if is_single else 3, f"database-{purpose}")


os.register_at_fork(after_in_child=_threads.cache_clear)


async def in_database(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run queries in a thread. Work that writes belongs in `write_in_database`."""
    return await _run("reading", partial(work, *args, **kwargs))


async def write_in_database(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run work that writes. It has threads of its own, so no read waits behind a blocked write."""
    return await _run("writing", partial(work, *args, **kwargs))


async def _run(purpose: str, work: Callable[[], T]) -> T:
    if _has_request_thread.get():
        return await sync_to_async(work)()

    def run() -> T:
        if connection.connection is not None and not connection.is_usable():
            connection.close()  # The database has restarted since this thread last ran.
        try:
            return work()
        except Error:
            connection.close()
            raise

    return await asyncio.get_running_loop().run_in_executor(_threads(purpose), run)
