"""Queues builds through Django's Tasks API.

A printer's row says whether it needs a build; a task only wakes a worker. So a task that is lost
with its worker, or that runs twice, does no harm.
"""

from django.db import transaction
from django.db.models import Q
from django.utils import timezone
from django_tasks import task
from django_tasks_db.models import DBTaskResult

from drivers.locks import lock
from drivers.storage import object_store
from printers.building import cleanup
from printers.building.builder import build_driver, driver_lock_name
from printers.building.plan import environment_digest
from printers.models import BuildState, Printer, WebPnp
from printers.models.printer import PrinterQuerySet, new_token
from printers.models.webpnp import WEBPNP, key_of


@task()
def build_due_printers(driver_id: int) -> None:
    was_interrupted = (
        _due().filter(driver=driver_id).exclude(build_state=BuildState.QUEUED).exists()
    )
    build_driver(driver_id, _due(), object_store().size_of)
    if was_interrupted and not _due().exists():
        cleanup.discard_unfinished()


@transaction.atomic
def request_builds(printers: PrinterQuerySet) -> int:
    drivers = printers.driver_ids()
    count = printers.change(
        build_state=BuildState.QUEUED,
        build_token=new_token(),
        build_requested_at=timezone.now(),
        build_failures=0,
        build_retry_at=None,
    )
    for driver_id in drivers:
        build_due_printers.enqueue(driver_id)
    return count


def request_builds_for_new_settings() -> None:
    ready = Printer.objects.filter(build_state=BuildState.READY)
    request_builds(ready.exclude(built_for=environment_digest()))


def request_builds_for_lost_objects() -> None:
    """After a power cut or a restore, storage may lack what the database expects."""
    # Rows first: an object is stored before its row is.
    live = list(WebPnp.objects.live().values_list("printer", "digest", "size"))
    sizes = {key: found.size for key, found in object_store().inventory(WEBPNP).items()}
    if lost := {printer for printer, digest, size in live if sizes.get(key_of(digest)) != size}:
        request_builds(Printer.objects.filter(pk__in=lost, build_state=BuildState.READY))


def resume_builds() -> None:
    """Queue retries that are due, and work whose worker died."""
    if DBTaskResult.objects.ready().exists():
        return  # The workers are behind, and more tasks would only pile up.
    for driver_id in _due().driver_ids():
        with lock(driver_lock_name(driver_id), wait=False) as nobody_is_building:
            if nobody_is_building:
                build_due_printers.enqueue(driver_id)


def _due() -> PrinterQuerySet:
    unfinished = Q(build_state__in=[BuildState.QUEUED, BuildState.BUILDING])
    retries = Q(build_state=BuildState.FAILED, build_retry_at__lte=timezone.now())
    return Printer.objects.filter(unfinished | retries)
