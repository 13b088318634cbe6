"""Runs child processes, restarts those that end, and lets them finish when told to stop."""

import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.process import BaseProcess

from django.db import Error, connections

logger = logging.getLogger(__name__)

GRACE_SECONDS = 300
_RESTART_SECONDS = 2
_STOP_SIGNALS = {signal.SIGINT, signal.SIGTERM}


@dataclass
class Child:
    name: str
    work: Callable[[], object]
    process: BaseProcess | None = None
    started_at: float = -_RESTART_SECONDS
    stops_last: bool = False

    @property
    def is_refused(self) -> bool:
        """Return whether the process has ended for a cause that a restart cannot mend."""
        return self.process is not None and self.process.exitcode == os.EX_CONFIG

    def keep_running(self) -> None:
        """Start the process if it is not running, at most once in _RESTART_SECONDS."""
        is_running = self.process and self.process.is_alive()
        if is_running or self.is_refused or time.monotonic() < self.started_at + _RESTART_SECONDS:
            return
        if self.process:
            logger.warning(
                "Starting %s again; it ended with exit code %s", self.name, self.process.exitcode
            )
        connections.close_all()  # A connection cannot be shared across a fork.
        fork = multiprocessing.get_context("fork")
        self.process = fork.Process(target=self._run, args=[os.getpid()], name=self.name)
        # Block signals until the child has reset its handlers, or it would run the parent's.
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        self.process.start()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        self.started_at = time.monotonic()
        logger.info("Started %s as process %d", self.name, self.process.pid)

    def _run(self, parent: int) -> None:
        for number in _STOP_SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        threading.Thread(target=_stop_when_orphaned, args=[parent], daemon=True).start()
        try:
            self.work()
        except Exception as error:
            logger.error("%s failed: %s", self.name, error, exc_info=not isinstance(error, Error))
            sys.exit(1)


def supervise(children: list[Child], on_stop: Callable[[], None]) -> None:
    """Keep the children running until a signal comes or one is refused. Then wait for them.

    They are killed after GRACE_SECONDS, or at a further Ctrl-C.
    """
    signals: list[int] = []
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda number, frame: signals.append(number))
    while not signals and not any(child.is_refused for child in children):
        for child in children:
            child.keep_running()
        time.sleep(0.1)
    on_stop()
    deadline = time.monotonic() + GRACE_SECONDS

    def has_time() -> bool:
        return signal.SIGINT not in signals[1:] and time.monotonic() < deadline

    for is_last in (False, True):
        running = [c.process for c in children if c.process and c.stops_last == is_last]
        for process in running:
            process.terminate()
        while any(process.is_alive() for process in running) and has_time():
            time.sleep(0.05)
        for process in running:
            process.kill()
            process.join()


def _stop_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(1)
    os.kill(os.getpid(), signal.SIGTERM)
