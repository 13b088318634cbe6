"""Every pool of threads that lasts as long as its process.

Each kind of blocking work has a pool of its own, so that one kind that hangs holds up no other.
"""

import asyncio
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, Literal, TypeVar

T = TypeVar("T")
Purpose = Literal[
    "alerts",
    "converting",
    "counting",
    "documents",
    "downloads",
    "probing",
    "reading",
    "resolving",
    "signing",
    "writing",
    "writing in turn",
]

_SIZES: dict[Purpose, int] = {
    "alerts": 16,
    "converting": 256,  # `converting.Converter` sets the real limit.
    "counting": 1,
    "documents": 32,
    "downloads": 32,
    "probing": 2,
    "resolving": 4,
    "signing": 2,
    # Each of these threads keeps a connection, so many clients cannot use up the database's.
    "reading": 3,
    "writing": 3,
    "writing in turn": 1,
}


@cache
def pool(purpose: Purpose) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_SIZES[purpose], purpose)


def in_thread(purpose: Purpose, work: Callable[..., T], *args: Any) -> "asyncio.Future[T]":
    return asyncio.get_running_loop().run_in_executor(pool(purpose), work, *args)


os.register_at_fork(after_in_child=pool.cache_clear)  # A fork does not copy the threads.
