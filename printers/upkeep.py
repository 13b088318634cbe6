"""The recurring work beside the workers. Of several machines, one does it at a time."""

import asyncio
import logging
import shutil
import threading
import time
from contextlib import suppress
from datetime import timedelta

from django.conf import settings
from django.core.management import call_command
from django.db import Error, connection
from django.utils import timezone
from django_tasks_db.models import DBTaskResult

from drivers import verdicts
from drivers.locks import lock
from drivers.storage import StorageError, object_store
from printers.building import cleanup, tasks
from printers.deployment import reports
from printers.devices import jobs
from printers.devices.snmp_status import SnmpPoller
from printers.devices.status import Poller
from printers.importers import server_export

logger = logging.getLogger(__name__)

_TICK_SECONDS = 1
_TIDY_SECONDS = 600
_A_DAY = timedelta(days=1)


def run_forever() -> None:
    """A database fault ends this, and with it the lock. `serve` then starts it again."""
    tasks.request_builds_for_new_settings()
    # Slow storage must not hold up retries and polls.
    threading.Thread(target=_keep_tidying, daemon=True).start()
    pollers = Poller(), SnmpPoller()
    with lock("upkeep"), asyncio.Runner() as runner:
        while True:
            tasks.resume_builds()
            runner.run(_poll(*pollers))


async def _poll(*pollers: Poller | SnmpPoller) -> None:
    await asyncio.gather(*(each.keep_polling(_TICK_SECONDS) for each in pollers))


def _keep_tidying() -> None:
    while True:
        try:
            tidy()
        except (StorageError, Error) as error:
            logger.warning("Clean-up is put off: %s", error)
        connection.close()
        time.sleep(_TIDY_SECONDS)


def tidy() -> None:
    yesterday = timezone.now() - _A_DAY
    # What killed processes left of their temporary files.
    for path in settings.SCRATCH_DIR.glob("*"):
        with suppress(OSError):
            if path.lstat().st_mtime < yesterday.timestamp():
                shutil.rmtree(path) if path.is_dir() else path.unlink()
    DBTaskResult.objects.filter(started_at__lt=yesterday).delete()
    call_command("clearsessions")
    jobs.tidy()
    reports.tidy()
    for key, stored in object_store().inventory(server_export.WAITING).items():
        if stored.modified < yesterday:
            object_store().remove(key)
    cleanup.reclaim_room()
    tasks.request_builds_for_lost_objects()
    cleanup.discard_unfinished()
    cleanup.sweep()
    verdicts.renew()
