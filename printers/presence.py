"""Tells the builders that a server with this process's settings is running."""

import logging
import threading
import time

from django.db import Error, connection

from drivers.storage import StorageError
from printers.building import servers, tasks

logger = logging.getLogger(__name__)

_LOOK_SECONDS = 3
_PATIENCE_SECONDS = 10


def announce() -> None:
    """For the life of the process. Returns once it is known, or the database has failed."""
    tried = threading.Event()
    threading.Thread(target=_stay_known, args=[tried], name="presence", daemon=True).start()
    tried.wait(_PATIENCE_SECONDS)


def _stay_known(tried: threading.Event) -> None:
    while True:
        try:
            with servers.running():
                while True:
                    servers.forget_stopped()
                    tasks.request_builds_for_new_settings()
                    tried.set()
                    time.sleep(_LOOK_SECONDS)
        except (Error, StorageError) as error:
            if not tried.is_set():
                logger.warning("Packages are not built for this server yet: %s", error)
        tried.set()
        connection.close()  # The lock went with the connection, and is taken anew.
        time.sleep(_LOOK_SECONDS)
