"""Database work from asynchronous code, outside Django's request cycle."""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import ParamSpec, TypeVar

from django.db import Error, connection

P = ParamSpec("P")
T = TypeVar("T")


@cache
def _threads() -> ThreadPoolExecutor:
    # Each keeps one connection, so a crowd of clients cannot exhaust the database's.
    return ThreadPoolExecutor(3, "database")


os.register_at_fork(after_in_child=_threads.cache_clear)


async def in_database(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    def run() -> T:
        if connection.connection is not None and not connection.is_usable():
            connection.close()  # The database has restarted since this thread last ran.
        try:
            return work(*args, **kwargs)
        except Error:
            connection.close()
            raise

    return await asyncio.get_running_loop().run_in_executor(_threads(), run)
