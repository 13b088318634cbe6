"""Keeps the SQLite file whole, and its write-ahead log (the WAL) short-lived.

The WAL holds old versions of rows, such as a finished job's key, until it is emptied. It also fits
only the file that it was written for, which SQLite does not check. So each time that the WAL is
emptied, the database's `user_version` rises by one. The WAL's version is then its own file's, or
one more, and any other file is seen to be a copy that someone has put in its place.
"""

import fcntl
import os
import secrets
import sqlite3
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakSet

from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from printers.persistence import remnants
from printers.runtime.loops import log_seldom

ERASE_SECONDS = 15
_OVERDUE_SECONDS = 45
_DYING_SECONDS = 4
_SHORTEST_WAIT_MS, _LONGEST_WAIT_MS = 50, 5000
_ROLLBACK_MODE = b"\1\1"  # Bytes 18 and 19 of a file that is not in WAL mode.
_connections: WeakSet[Any] = WeakSet()


def path() -> Path | None:
    """Return the database's file, or None on PostgreSQL."""
    database = settings.DATABASES["default"]
    return Path(database["NAME"]).resolve() if "sqlite" in database["ENGINE"] else None


def side_files(file: Path) -> list[Path]:
    return [Path(f"{file}-wal"), Path(f"{file}-shm")]


def is_open_elsewhere(file: Path) -> bool:
    """Return whether another process has the database open. This process must not have it open."""
    with suppress(FileNotFoundError), file.open("r+b") as stream:
        try:
            fcntl.lockf(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return True
    return False


def lasts(is_running: Callable[[], bool]) -> bool:
    """Return whether something still runs after the moment that a killed process needs to end."""
    deadline = time.monotonic() + _DYING_SECONDS
    while (result := is_running()) and time.monotonic() < deadline:
        time.sleep(0.1)
    return result


def recover(file: Path) -> None:
    """Make the file safe to open after a crash or a restore. This process must not have it open.

    A file that was copied in loses the WAL of the file that it replaces. It also gets a new
    `application_id`, by which the mark in storage sees that the database was restored.
    """
    with file.open("rb") as stream:
        header = stream.read(100)
    is_copy = header[18:20] == _ROLLBACK_MODE  # We leave a file in WAL mode. VACUUM INTO does not.
    if is_copy and lasts(partial(is_open_elsewhere, file)):
        raise ImproperlyConfigured(
            f"The database {file} was replaced while a process has it open. Stop every WPRN "
            "process, and then restore the backup again."
        )
    wal, _ = side_files(file)
    has_wal = wal.exists() and wal.stat().st_size > 0
    if not is_copy:
        if not header or not has_wal or is_open_elsewhere(file):
            return
        version = whole_version(file, with_wal=True)
        if version is not None and version - int.from_bytes(header[60:64]) in (0, 1):
            return
    if whole_version(file, with_wal=False) is None:
        raise ImproperlyConfigured(
            f"The database {file} is damaged. Restore a backup with `wprn restore FILE`."
        )
    if has_wal:
        print(
            f"Removed {wal}, because it belongs to a database that was replaced.", file=sys.stderr
        )
    for side_file in side_files(file):
        side_file.unlink(missing_ok=True)
    with closing(sqlite3.connect(file)) as database:
        database.execute(f"PRAGMA application_id = {1 + secrets.randbelow(2**31 - 1)}")
        database.execute("PRAGMA journal_mode = WAL")


def whole_version(file: Path, *, with_wal: bool) -> int | None:
    """Return the database's `user_version`, or None if it is damaged. Nothing is written to it."""
    address = f"{file.as_uri()}?{'mode=ro' if with_wal else 'immutable=1'}"
    try:
        with closing(sqlite3.connect(address, uri=True)) as database:
            if database.execute("PRAGMA integrity_check(1)").fetchone() == ("ok",):
                return int(database.execute("PRAGMA user_version").fetchone()[0])
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode & 0xFF not in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
            raise ImproperlyConfigured(f"Cannot read the database {file}: {error}.") from error
    return None


class Eraser:
    """Empties the WAL every ERASE_SECONDS. One process at a time calls `step`, once a second.

    Writers wait while the WAL is emptied, and that waits for the readers. So the wait is short at
    first and grows only if it was too short, and nobody waits for a reader that does not move on.
    """

    def __init__(self, file: Path) -> None:
        self._file = file
        self._erased_at: float | None = None
        self._started_at = time.monotonic()
        self._wait_ms = _SHORTEST_WAIT_MS
        self._copied_before: int | None = None

    def step(self) -> None:
        age = time.monotonic() - (self._erased_at or self._started_at)
        if self._erased_at and age < ERASE_SECONDS:
            return
        with closing(sqlite3.connect(self._file, timeout=30)) as database:
            _, pages, copied = database.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchone()
            is_held_back = self._copied_before == copied < pages
            self._copied_before = copied
            if not is_held_back and _empty_wal(database, self._wait_ms):
                # At a start, the second round leaves any earlier copy two versions behind.
                if remnants.overwrite(database, self._file) or not self._erased_at:
                    _empty_wal(database, self._wait_ms)
                self._erased_at, self._wait_ms = time.monotonic(), _SHORTEST_WAIT_MS
                self._copied_before = None
                return
        if not is_held_back:
            self._wait_ms = min(3 * self._wait_ms, _LONGEST_WAIT_MS)
        if age > _OVERDUE_SECONDS:
            log_seldom(
                f"The keys and titles of finished jobs are still in {self._file}-wal",
                ValueError("another program keeps reading the database. Close that program."),
            )


def _empty_wal(database: sqlite3.Connection, wait_ms: int) -> bool:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    database.execute(f"PRAGMA busy_timeout = {wait_ms}")
    is_busy, _, _ = database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
    if not is_busy:
        database.execute("PRAGMA busy_timeout = 30000")
        database.execute(f"PRAGMA user_version = {version + 1}")
    return not is_busy


@receiver(connection_created)
def _remember(connection: Any, **kwargs: Any) -> None:
    _connections.add(connection)


os.register_at_fork(after_in_child=_connections.clear)


def close(file: Path) -> None:
    """Close every thread's connection. The last process to do so leaves one whole file."""
    for each in list(_connections):
        if each.connection:
            each.connection.close()
            each.connection = None
    with closing(sqlite3.connect(file, timeout=5)) as database:
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        if remnants.overwrite(database, file):
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
