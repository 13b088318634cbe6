"""Locks between processes. A lock is released when its holder dies, so it needs no timeout."""

import fcntl
import hashlib
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from django.conf import settings
from django.db import Error, connection
from django.db.models import Model


def lock(name: str, *, shared: bool = False, wait: bool = True) -> AbstractContextManager[bool]:
    """Return a context manager that takes the named lock and yields whether it got the lock.

    With `wait`, it blocks until the lock is free, and always yields True.
    """
    if connection.vendor == "postgresql":
        return _advisory_lock(name, shared, wait)
    return local_lock(name, shared=shared, wait=wait)


@contextmanager
def _advisory_lock(name: str, shared: bool, wait: bool) -> Iterator[bool]:
    number = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], signed=True)
    mode = "_shared" if shared else ""
    with connection.cursor() as cursor:
        function = "pg_advisory_lock" if wait else "pg_try_advisory_lock"
        cursor.execute(f"SELECT {function}{mode}(%s)", [number])
        held = wait or cursor.fetchone()[0]
    try:
        yield held
    finally:
        if held:
            # An error means that the connection is lost, which has released the lock already.
            with suppress(Error), connection.cursor() as cursor:
                cursor.execute(f"SELECT pg_advisory_unlock{mode}(%s)", [number])


@contextmanager
def local_lock(name: str, *, shared: bool = False, wait: bool = True) -> Iterator[bool]:
    """Like `lock`, but between the processes that share this data folder, whatever the database."""
    folder = settings.DATA_DIR / "locks"
    folder.mkdir(0o700, parents=True, exist_ok=True)
    with os.fdopen(os.open(folder / name, os.O_WRONLY | os.O_CREAT, 0o600), "w") as file:
        try:
            mode = fcntl.LOCK_SH if shared else fcntl.LOCK_EX
            fcntl.flock(file, mode if wait else mode | fcntl.LOCK_NB)
            held = True
        except BlockingIOError:
            held = False
        yield held


def lock_row(model: type[Model], key: object) -> bool:
    """Lock a row until this transaction ends. Return whether the call may have had to wait.

    On SQLite this does nothing, because the transaction already locks the whole database.
    """
    if connection.features.has_select_for_update:
        list(model._base_manager.select_for_update(no_key=True).filter(pk=key).values_list("pk"))
    return bool(connection.features.has_select_for_update)
