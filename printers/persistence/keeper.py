"""The threads of each server process that renew the storage's mark and erase SQLite's log."""

import atexit
import logging
import os
import signal
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial

from django.db import Error, connection

from drivers.locks import lock
from drivers.storage.base import StorageError
from printers.persistence import custody, job_numbers, sqlite_file
from printers.persistence.mark import ForeignStorageError
from printers.runtime.loops import Loop, log_seldom

logger = logging.getLogger(__name__)

_TICK_SECONDS = 1
START_TIMEOUT_SECONDS = 25  # Longer than a wait for another server, shorter than gunicorn's.
_STOP_TIMEOUT_SECONDS = 10


def start() -> None:
    """Count this process as a server until it ends. Call this before any job is taken or sent.

    Raises ForeignStorageError if the storage is another database's. If the database or the storage
    is down, the server starts all the same, and ends later if the storage proves to be another's.
    """
    os.umask(0o077)  # A server writes no file that is meant for other users.
    keeper = _Keeper()
    keeper.start()
    atexit.register(keeper.stop)


def note_stop() -> None:
    """Leave an exact mark and one whole SQLite file, if no other server process is running."""
    try:
        with lock(custody.MARK_LOCK):
            try:
                custody.note_stop()
            finally:
                if file := sqlite_file.path():
                    sqlite_file.close(file)
    except (Error, sqlite3.Error, StorageError) as error:
        logger.warning("The stop could not be recorded, so it will count as a crash: %s", error)


class _Keeper:
    def __init__(self) -> None:
        self._process = os.getpid()
        self._threads: list[threading.Thread] = []
        self._tried, self._stopping = threading.Event(), threading.Event()
        self._refusal: ForeignStorageError | None = None
        self._is_serving = False
        self._locks = ExitStack()
        self._is_renewer = False
        self._reserved = 0
        self._renewed_at = 0.0

    def start(self) -> None:
        self._run("marking the storage", self._renew_if_due, self._as_server)
        self._tried.wait(START_TIMEOUT_SECONDS)
        self._is_serving = True
        if self._refusal:
            raise self._refusal
        if file := sqlite_file.path():
            erasing = partial(lock, "erasing", wait=False)
            self._run("erasing finished jobs", sqlite_file.Eraser(file).step, erasing)

    def stop(self) -> None:
        if os.getpid() == self._process:  # A fork inherits this exit handler, but not the threads.
            self._stopping.set()
            for thread in self._threads:
                thread.join(_STOP_TIMEOUT_SECONDS)
            note_stop()

    def _run(
        self,
        name: str,
        step: Callable[[], None],
        holding: Callable[[], AbstractContextManager[object]],
    ) -> None:
        def end_if_stopping(after: float) -> None:
            if self._stopping.wait(after):
                raise SystemExit  # This ends only the thread.

        def hold() -> AbstractContextManager[object]:
            end_if_stopping(0)
            return holding()

        def step_and_pause() -> None:
            step()
            end_if_stopping(_TICK_SECONDS)

        def run() -> None:
            try:
                Loop(name, pause=0).run_blocking(step_and_pause, hold)
            except SystemExit:
                connection.close()

        self._threads.append(threading.Thread(target=run, name=name, daemon=True))
        self._threads[-1].start()

    @contextmanager
    def _as_server(self) -> Iterator[None]:
        try:
            with custody.for_server(), self._locks:
                self._is_renewer = False
                self._renewed_at = 0
                self._renew()
                self._tried.set()
                yield
        except ForeignStorageError as error:
            self._refusal = error
            if self._is_serving:
                logger.error("This server is stopping. %s", error)
                os.kill(self._process, signal.SIGTERM)
            raise SystemExit from error
        finally:
            self._tried.set()

    def _renew_if_due(self) -> None:
        """Renew the mark in good time, if this process is the one that does it for all."""
        if not self._is_renewer:
            with ExitStack() as attempt:
                if not attempt.enter_context(lock("renewing", wait=False)):
                    return
                self._locks.push(attempt.pop_all())
                self._is_renewer = True
        is_running_low = self._reserved - job_numbers.last() < job_numbers.RESERVE * 0.8
        if is_running_low or time.monotonic() > self._renewed_at + custody.RENEW_SECONDS:
            self._renew()

    def _renew(self) -> None:
        """Renew the mark. Failing storage must not end the lock that shows a running server."""
        try:
            self._reserved = custody.renew()
            self._renewed_at = time.monotonic()
        except ForeignStorageError:
            raise
        except StorageError as error:
            log_seldom("The storage's mark could not be renewed, and will be tried again", error)
