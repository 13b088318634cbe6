"""Starts builds: through Django's Tasks API, or all at once for `wprn build_webpnp`.

A printer's row says whether it needs a build; a task only wakes a worker. So a task that is lost
with its worker, or that runs twice, does no harm.
"""

from collections.abc import Callable

from django.db import transaction
from django.utils import timezone
from django_tasks import task
from django_tasks_db.models import DBTaskResult

from drivers.locks import lock
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import BuildState, Printer, WebPnp
from printers.models.printer_queryset import PrinterQuerySet
from printers.models.webpnp import WEBPNP, key_of
from printers.webpnp import cleanup, states
from printers.webpnp.builder import Result, build_driver, driver_lock_name
from printers.webpnp.plan import environment_digest

# A package may hold thousands of drivers, so only this many tasks are queued at once. The last of
# them to finish queues the rest.
_TASKS_AT_ONCE = 10


@task()
def build_due_printers(driver_id: int) -> None:
    """Build one driver's printers that are due, and then queue any other work that is due."""
    due = states.due().filter(driver=driver_id)
    was_interrupted = due.exclude(build_state=BuildState.QUEUED).exists()
    build_driver(driver_id, due, object_store().size_of)
    if was_interrupted and not states.due().exists():
        cleanup.discard_unfinished()
    resume_builds()


@transaction.atomic
def request_builds(printers: PrinterQuerySet) -> int:
    """Queue builds of these printers, and return how many were queued.

    Printers without a driver become READY at once, and their files are retired.
    """
    drivers = printers.driver_ids()
    driverless = list(printers.filter(driver=None).values_list("pk", flat=True))
    count = states.request(printers.filter(driver__isnull=False)) if drivers else 0
    if driverless:
        states.settle_driverless(Printer.objects.filter(pk__in=driverless))
        WebPnp.objects.live().filter(printer__in=driverless).update(retired_at=timezone.now())
    for driver_id in drivers[:_TASKS_AT_ONCE]:
        build_due_printers.enqueue(driver_id)
    return count


def request_builds_for_new_settings() -> None:
    outdated = states.outdated(environment_digest())
    if outdated.exists():  # This runs often, and on SQLite a transaction blocks other writers.
        request_builds(outdated)


def request_builds_for_lost_objects() -> None:
    """Queue builds of printers whose files storage lacks, as after a power cut or a restore."""
    # Read the rows before listing storage. A worker stores a file before its row, so a file that is
    # built in between does not look lost.
    live = list(WebPnp.objects.live().values_list("printer", "digest", "size"))
    sizes = {key: found.size for key, found in object_store().inventory(WEBPNP).items()}
    if lost := {printer for printer, digest, size in live if sizes.get(key_of(digest)) != size}:
        request_builds(states.ready().filter(pk__in=lost))


def request_builds_for(lost_digest: str) -> None:
    """Queue builds of the READY printers that use a file which storage has lost."""
    users = WebPnp.objects.live().filter(digest=lost_digest).values("printer")
    request_builds(states.ready().filter(pk__in=users))


def resume_builds() -> None:
    """Queue retries that are due, work whose worker died, and work that has no task yet."""
    if DBTaskResult.objects.ready().exists():
        return  # The workers are behind, and more tasks would only pile up.
    for driver_id in states.due().driver_ids():
        with lock(driver_lock_name(driver_id), wait=False) as nobody_is_building:
            if nobody_is_building:
                build_due_printers.enqueue(driver_id)


def build_everything(report: Callable[[list[Result]], None]) -> None:
    """Check every printer's files against storage, and build those that are missing or outdated."""
    store = object_store()
    try:
        listed = store.inventory(WEBPNP)
    except StorageError:
        # Each build will meet the same error, and record it on its printers for staff to see.
        listed = {}
    in_use = set(WebPnp.objects.live().values_list("digest", flat=True))
    # Trust the listing only for live files. A clean-up in another process may remove any other file
    # after the listing was made.
    sizes = {key: listed[key].size for key in map(key_of, in_use) if key in listed}

    def size_of(key: str) -> int | None:
        return sizes.get(key) or store.size_of(key)

    for driver_id in Printer.objects.driver_ids():
        build_driver(driver_id, Printer.objects.all(), size_of, report)
    cleanup.discard_unfinished()
