"""Runs every background loop. A step that fails is logged, and the loop goes on.

Each loop holds a locked, empty file in the data folder, and sets the file's modification time to
the deadline for the next successful step. Any process on the machine can then tell which loops are
stale, even while the database is locked. The lock is released when the loop's process ends.
"""

import asyncio
import fcntl
import logging
import os
import secrets
import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, NoReturn

from django.conf import settings
from django.db import Error, connection

from drivers.storage.base import StorageError

logger = logging.getLogger(__name__)

_SHORTEST_PAUSE_AFTER_ERROR = 1
_REPEAT_LOG_SECONDS = 600
_logged_at: dict[str, float] = {}


class Loop:
    """Runs one step again and again, and records each success for `stale_loops`."""

    def __init__(self, name: str, *, pause: float, stale_after: float = 60) -> None:
        """Make a loop. Staff see its `name`, like "polling devices". Times are in seconds."""
        self._name, self._pause, self._stale_after = name, pause, stale_after
        self._file: IO[bytes] | None = None

    async def run(self, step: Callable[[], Awaitable[object]]) -> NoReturn:
        """Await `step` again and again, until the task is cancelled."""
        with self._heartbeat_file():
            while True:
                try:
                    await step()
                except Exception as error:
                    await asyncio.sleep(self._log_failure(error))
                else:
                    self._record_success()
                    await asyncio.sleep(self._pause)

    def run_blocking(
        self,
        step: Callable[[], object],
        holding: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> NoReturn:
        """Call `step` again and again in this thread, inside the context that `holding` makes.

        The context is usually a lock. If the context yields False, another machine has the lock
        and this machine stands by. A failed step leaves the context, because a lock in PostgreSQL
        is lost together with its connection and must be taken again.
        """
        with self._heartbeat_file():
            while True:
                try:
                    with holding() as is_held:
                        while is_held is not False:
                            step()
                            self._record_success()
                            time.sleep(self._pause)
                    self._record_success()
                    time.sleep(max(self._pause, _SHORTEST_PAUSE_AFTER_ERROR))
                except Exception as error:
                    connection.close()
                    time.sleep(self._log_failure(error))

    @contextmanager
    def _heartbeat_file(self) -> Iterator[None]:
        self._record_success()
        try:
            yield
        finally:
            if self._file:
                self._file.close()
                self._file = None

    def _record_success(self) -> None:
        due = time.time() + self._pause + self._stale_after
        with suppress(OSError):  # A full disk must not stop the loop. /healthz reports the disk.
            self._file = self._file or _new_locked_file(self._name, due)
            os.utime(self._file.fileno(), (due, due))

    def _log_failure(self, error: Exception) -> float:
        """Log the error, and return how long to wait before the next step."""
        log_seldom(f"Background work ({self._name}) failed, and will be tried again", error)
        return max(self._pause, _SHORTEST_PAUSE_AFTER_ERROR)


def stale_loops() -> list[str]:
    """Return the names of this machine's loops that have not succeeded for too long."""
    stale = set()
    for path in _folder().glob("[!.]*"):
        with suppress(OSError), path.open("rb") as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                if path.stat().st_mtime < time.time():
                    stale.add(path.stem)
            else:
                path.unlink()  # Nothing holds the lock, so the loop's process has ended.
    return sorted(stale)


@contextmanager
def skipping_bad_row(row: object) -> Iterator[None]:
    """Log and swallow an error in the work on one row, so that the other rows are still handled.

    An error of the database or of storage is not the row's fault, and is raised.
    """
    try:
        yield
    except (Error, StorageError):
        raise
    except Exception as error:
        log_seldom(f'Skipped the {type(row).__name__} "{row}"', error)


def log_seldom(what: str, error: Exception) -> None:
    """Log an error unless it was logged lately, because a loop may meet it every second."""
    text = f"{what}: {str(error) or type(error).__name__}"
    now = time.monotonic()
    for old in [key for key, at in list(_logged_at.items()) if now - at > _REPEAT_LOG_SECONDS]:
        _logged_at.pop(old, None)
    if text not in _logged_at:
        _logged_at[text] = now
        is_expected = isinstance(error, Error | StorageError | ValueError)
        logger.error("%s", text, exc_info=None if is_expected else error)


def _new_locked_file(name: str, due: float) -> IO[bytes]:
    # The file is locked under a hidden name first. Otherwise `stale_loops`, in another process,
    # could find the file unlocked and remove it.
    _folder().mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(8)
    draft = _folder() / f".{token}"
    file = draft.open("wb")
    fcntl.flock(file, fcntl.LOCK_EX)
    os.utime(file.fileno(), (due, due))
    draft.rename(_folder() / f"{name}.{token}")
    return file


def _folder() -> Path:
    return Path(settings.DATA_DIR) / "loops"
