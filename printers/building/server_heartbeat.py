"""Tells the builders that a server with this process's settings is running."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from printers.background import Loop
from printers.building import servers, tasks

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 3
_START_SECONDS = 10


def announce() -> None:
    """Keep this server known for the life of the process. Returns once it is known, or failed."""
    tried = threading.Event()

    @contextmanager
    def running() -> Iterator[None]:
        try:
            with servers.running():
                yield
        finally:
            tried.set()

    def look() -> None:
        servers.forget_stopped()
        tasks.request_builds_for_new_settings()
        tried.set()

    loop = Loop("announcing this server", pause=_LOOK_SECONDS)
    threading.Thread(target=loop.run_blocking, args=[look, running], daemon=True).start()
    tried.wait(_START_SECONDS)
