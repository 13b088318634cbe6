"""Runs database work from asynchronous code, and writes many rows quickly."""

import asyncio
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, ParamSpec, TypeVar

from asgiref.sync import sync_to_async
from django.conf import settings
from django.db import Error, OperationalError, connection, models, transaction

from drivers.locks import lock
from printers.runtime.threads import Purpose, in_thread, pool

_NEED_ADAPTING = (models.DateField, models.JSONField)  # A DateTimeField is a DateField too.
_RECENT_SECONDS = 0.1  # A connection that worked this recently is not tested before its next use.


def insert_rows(
    model: type[models.Model], names: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Insert rows of plain values, given in the order of the field `names`.

    `bulk_create` prepares each value separately. Use this only where that cost shows in a
    benchmark.
    """
    by_name = {field.attname: field for field in model._meta.concrete_fields}
    fields = [by_name[name] for name in names]
    quote = connection.ops.quote_name
    table = quote(model._meta.db_table)
    columns = ", ".join(quote(field.column or "") for field in fields)
    # Text, numbers and flags reach the database as they are.
    adapted = [(at, f) for at, f in enumerate(fields) if isinstance(f, _NEED_ADAPTING)]
    prepared = [list(row) for row in rows]
    with connection.cursor() as cursor:
        for at, field in adapted:
            # Neighbouring rows mostly hold one and the same object, which is adapted once.
            last_value, last_adapted = object(), None
            for row in prepared:
                if row[at] is not last_value:
                    last_value = row[at]
                    last_adapted = field.get_db_prep_save(last_value, cursor.db)
                row[at] = last_adapted
        placeholders = ", ".join(["%s"] * len(fields))
        cursor.executemany(f"INSERT INTO {table} ({columns}) VALUES ({placeholders})", prepared)


P = ParamSpec("P")
T = TypeVar("T")

_has_request_thread = ContextVar("has_request_thread", default=False)
_waiting_writes: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
_thread = threading.local()


@contextmanager
def on_request_thread() -> Iterator[None]:
    """Send this module's queries to the request's own thread, instead of to the pools.

    Use this inside Django's request cycle, where Django opens and closes the connection.
    """
    token = _has_request_thread.set(True)
    try:
        yield
    finally:
        _has_request_thread.reset(token)


os.register_at_fork(after_in_child=_waiting_writes.clear)


async def in_database(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run queries in a thread. Work that writes belongs in `write_in_database`."""
    return await _run("reading", partial(work, *args, **kwargs))


async def write_in_database(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run work that writes, in a pool of its own, so that no read waits behind a blocked write."""
    return await _run(_writers(), partial(work, *args, **kwargs))


def _writers() -> Purpose:
    # SQLite takes one writer at a time, and a second writer would only sleep and poll for the lock.
    is_sqlite = "sqlite" in settings.DATABASES["default"]["ENGINE"]
    return "writing in turn" if is_sqlite else "writing"


async def commit_in_database(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Run a short write in a transaction, and return once the transaction is committed.

    SQLite takes one writer at a time and syncs each commit to disk. So with SQLite, all the writes
    that are waiting in this process share one commit. Each write still succeeds or fails by itself.
    """
    return await commit_statement(transaction.atomic()(partial(work, *args, **kwargs)))


async def commit_statement(work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Like `commit_in_database`, for work whose one statement needs no savepoint or transaction."""
    if _has_request_thread.get() or _writers() == "writing":
        return await _run("writing", partial(work, *args, **kwargs))
    result: Future[T] = Future()
    _waiting_writes.append((partial(work, *args, **kwargs), result))
    pool("writing in turn").submit(_commit_waiting_writes)
    return await asyncio.wrap_future(result)


def _commit_waiting_writes() -> None:
    def take() -> Iterator[tuple[Callable[[], Any], Future[Any]]]:
        for _ in range(len(_waiting_writes)):
            work, result = _waiting_writes.popleft()
            if result.set_running_or_notify_cancel():
                yield work, result

    if not _waiting_writes:
        return  # An earlier call has already committed the write that this call was queued for.
    uncommitted = {}
    try:
        # SQLite polls for its write lock, with long sleeps. The "commit" lock wakes the next
        # waiting process at once.
        with lock("commit"), transaction.atomic():
            for work, result in take():
                try:
                    uncommitted[result] = work()
                except Exception as error:
                    result.set_exception(error)
            if connection.needs_rollback:
                raise OperationalError("The transaction was rolled back.")
    except Exception as error:
        connection.close()
        for result in (*uncommitted, *(result for _, result in take())):
            result.set_exception(error)
    else:
        for result, value in uncommitted.items():
            result.set_result(value)


async def _run(purpose: Purpose, work: Callable[[], T]) -> T:
    if _has_request_thread.get():
        return await sync_to_async(work)()

    def run() -> T:
        is_idle = time.monotonic() - getattr(_thread, "worked_at", 0) > _RECENT_SECONDS
        if is_idle and connection.connection is not None and not connection.is_usable():
            connection.close()  # The database has restarted since this thread last ran.
        try:
            return work()
        except Error:
            connection.close()
            raise
        finally:
            _thread.worked_at = time.monotonic()

    return await in_thread(purpose, run)
