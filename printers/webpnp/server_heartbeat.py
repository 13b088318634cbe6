"""Tells the builders that a server with this process's settings is running."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from django.db import Error, connection

from printers.persistence import keeper
from printers.persistence.mark import require_own_storage
from printers.runtime.loops import Loop
from printers.webpnp import servers, tasks

_CHECK_INTERVAL_SECONDS = 3
_START_TIMEOUT_SECONDS = 10


def announce() -> None:
    """Record this server's settings, and keep them marked as running until the process ends.

    The work is done in a thread. This call returns after the first attempt, or after a timeout.
    It raises StorageError if the storage is another database's, or not the running server's.
    """
    with suppress(Error):  # The server must also start while the database is down.
        servers.require_same_storage()
    connection.close()
    keeper.start()
    tried = threading.Event()

    @contextmanager
    def running() -> Iterator[None]:
        try:
            require_own_storage()  # The record that follows counts as proof of that.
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
