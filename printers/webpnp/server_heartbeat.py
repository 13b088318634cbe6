"""Tells the builders that a server with this process's settings is running."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from printers.runtime.loops import Loop
from printers.webpnp import servers, tasks

logger = logging.getLogger(__name__)

_CHECK_INTERVAL_SECONDS = 3
_START_TIMEOUT_SECONDS = 10


def announce() -> None:
    """Record this server's settings, and keep them marked as running until the process ends.

    The work is done in a thread. This call returns after the first attempt, or after a timeout.
    """
    tried = threading.Event()

    @contextmanager
    def running() -> Iterator[None]:
        try:
            with servers.running():
                yield
        finally:
            tried.set()

    def check_servers() -> None:
        servers.forget_stopped()
        tasks.request_builds_for_new_settings()
        tried.set()

    loop = Loop("announcing this server", pause=_CHECK_INTERVAL_SECONDS)
    threading.Thread(target=loop.run_blocking, args=[check_servers, running], daemon=True).start()
    tried.wait(_START_TIMEOUT_SECONDS)
