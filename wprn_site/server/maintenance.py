"""Runs the recurring background work: retries, cleaning up, alerts, Entra groups and polling."""

import asyncio
import logging
import shutil
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial

from django.conf import settings
from django.core.management import call_command
from django.db import connection
from django.utils import timezone
from django_tasks_db.models import DBTaskResult

from drivers import rechecks
from drivers.locks import lock
from drivers.storage import object_store
from printers.agent import reports
from printers.alerts import dispatching
from printers.devices import polling, statuses
from printers.importing import server_export
from printers.jobs import upkeep
from printers.people import entra_syncing
from printers.persistence.mark import require_own_storage
from printers.runtime.loops import Loop
from printers.serving import dns
from printers.usage import recording
from printers.webpnp import cleanup, tasks

logger = logging.getLogger(__name__)

_TICK_SECONDS = 1
_TIDY_SECONDS = 600
_LONGEST_TIDY_SECONDS = 6 * 3600
_A_DAY = timedelta(days=1)


def run_forever() -> None:
    """Run each loop in its own thread, so that slow storage delays no build retry and no poll."""
    # If several machines run this, the machine that holds a loop's lock does that loop's work.
    builds = Loop("retrying driver downloads", pause=_TICK_SECONDS)
    start_loop(builds, tasks.resume_builds, partial(lock, "upkeep", wait=False))
    start_loop(
        Loop("cleaning up", pause=_TIDY_SECONDS, stale_after=_LONGEST_TIDY_SECONDS), _tidy_once
    )
    alerting = Loop("sending alerts", pause=dispatching.LOOK_SECONDS)
    start_loop(alerting, dispatching.Dispatcher().step, partial(lock, "alerts", wait=False))
    syncing = Loop(
        "reading Entra groups", pause=entra_syncing.LOOK_SECONDS, stale_after=_LONGEST_TIDY_SECONDS
    )
    start_loop(syncing, entra_syncing.sync_due_groups, partial(lock, "entra", wait=False))
    if settings.MDNS_INTERFACES:
        threading.Thread(target=dns.keep_announcing, daemon=True).start()
    poller = polling.DevicePoller()
    with asyncio.Runner() as runner:
        Loop("polling devices", pause=0).run_blocking(
            lambda: runner.run(poller.keep_polling(_TICK_SECONDS)),
            partial(lock, "polling", wait=False),
        )


def start_loop(loop: Loop, *arguments: object) -> None:
    threading.Thread(target=loop.run_blocking, args=arguments, daemon=True).start()


def _tidy_once() -> None:
    tidy()
    connection.close()  # This thread will not need the connection for ten minutes.


def tidy() -> None:
    """Run every cleanup task, even if some fail. The first error is raised at the end."""
    errors = []
    for chore in (
        _remove_old_temporary_files,
        _forget_old_tasks,
        partial(call_command, "clearsessions"),
        _in_own_storage(upkeep.tidy),
        recording.tidy,
        statuses.forget_old_events,
        reports.tidy,
        _in_own_storage(_remove_abandoned_imports),
        _in_own_storage(cleanup.reclaim_room),
        tasks.request_builds_for_lost_objects,
        _in_own_storage(cleanup.discard_unfinished),
        _in_own_storage(cleanup.sweep),
        rechecks.renew,
    ):
        try:
            chore()
        except Exception as error:
            errors.append(error)
    if errors:
        raise errors[0]


def _in_own_storage(chore: Callable[[], object]) -> Callable[[], None]:
    def run() -> None:
        require_own_storage()
        chore()

    return run


def _remove_old_temporary_files() -> None:
    """Remove the temporary files that killed processes have left."""
    yesterday = (timezone.now() - _A_DAY).timestamp()
    for path in settings.SCRATCH_DIR.glob("*"):
        with suppress(OSError):
            if path.lstat().st_mtime >= yesterday:
                continue
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def _forget_old_tasks() -> None:
    DBTaskResult.objects.filter(started_at__lt=timezone.now() - _A_DAY).delete()


def _remove_abandoned_imports() -> None:
    for key, stored in object_store().inventory(server_export.WAITING).items():
        if stored.modified < timezone.now() - _A_DAY:
            object_store().remove(key)
