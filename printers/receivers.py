"""Signal receivers that keep builds, trials, states and jobs in step with changed rows.

Above all, any change to what a printer's clients should get queues that printer's build.
"""

from typing import Any

from django.db import transaction
from django.db.models import Q, QuerySet
from django.db.models.signals import post_delete, post_save, pre_delete
from django.dispatch import receiver
from django.utils import timezone

from drivers.models import Driver, DriverPackage
from drivers.signals import drivers_changed, storage_wanted
from printers import status
from printers.devices import statuses
from printers.jobs import help_desk, store, upkeep
from printers.models import (
    Assignment,
    BuildState,
    Computer,
    FormerName,
    Installation,
    Printer,
    RegistryValue,
    SettingsProfile,
    WebPnp,
)
from printers.models.printer_queryset import PrinterQuerySet, PrinterWrite
from printers.models.signals import (
    database_restored,
    devices_changed,
    downloads_outdated,
    printers_written,
)
from printers.webpnp import servers, states, trials
from printers.webpnp.tasks import request_builds


@receiver(printers_written)
def apply_effects(write: PrinterWrite, **kwargs: Any) -> None:
    """Do all that follows from adding or editing printers, however they were written."""
    if renamed := write.changed("name"):
        FormerName.remember({pk: write.changes[pk]["name"].old for pk in renamed})
    if moved := write.changed(*Printer.DEVICE_FIELDS):
        statuses.forget(_printers(moved))
    if redriven := write.changed("driver"):
        trials.end_for_other_drivers(_printers(redriven))
    if altered_on_pcs := write.changed(*Printer.AGENT_FIELDS):
        await_holders(_printers(altered_on_pcs))
    # New allowed networks can give an assigned printer to any PC, or take it away.
    if Assignment.objects.filter(printer__in=write.changed("allowed_networks")).exists():
        Computer.await_check_in()
    if write.is_new:
        request_builds(write.printers.filter(build_state=BuildState.QUEUED))
    elif write.fields & Printer.BUILD_FIELDS:
        request_builds(write.printers)
    if restated := _with_new_state(write):
        status.note_changes(_printers(restated))


def _with_new_state(write: PrinterWrite) -> list[int]:
    """Return the IDs of the printers whose state the write may have changed."""
    if write.is_new:
        switched = write.printers.filter(Q(paused=True) | Q(holds_jobs=True))
        return list(switched.values_list("pk", flat=True))
    with_or_without_driver = [
        pk for pk in write.changed("driver") if None in write.changes[pk]["driver"]
    ]
    return write.changed("paused", "holds_jobs", "direct", "language") + with_or_without_driver


def _printers(ids: list[int]) -> PrinterQuerySet:
    return Printer.objects.filter(pk__in=ids)


@receiver(post_save, sender=Printer)
def printer_loaded(instance: Printer, raw: bool = False, **kwargs: Any) -> None:
    """Build a printer from `loaddata`, which bypasses `save`. The dump has its other rows."""
    if raw:
        request_builds(_printers([instance.pk]))


@receiver(downloads_outdated)
def rebuild(printers: PrinterQuerySet, **kwargs: Any) -> None:
    request_builds(printers)


@receiver(database_restored)
def doubt_restored_jobs(still_waiting: set[int], stored: set[str], **kwargs: Any) -> None:
    store.doubt_restored(still_waiting, stored)


@receiver(devices_changed)
def note_changes(printers: QuerySet[Printer], **kwargs: Any) -> None:
    status.note_changes(printers)


def await_holders(printers: QuerySet[Printer]) -> None:
    """Mark the PCs that have any of these printers as due to check in."""
    holders = Installation.objects.filter(printer__in=printers.values("pk")).values("computer")
    Computer.await_check_in(Q(pk__in=holders))


@receiver(pre_delete, sender=Assignment)
def assignment_deleted(instance: Assignment, **kwargs: Any) -> None:
    await_holders(Printer.objects.filter(pk=instance.printer_id))


@receiver(pre_delete, sender=Printer)
def retire_packages(instance: Printer, **kwargs: Any) -> None:
    """Retire a deleted printer's driver downloads, and note which networks may fetch them."""
    states.abandon(instance)
    packages = WebPnp.objects.filter(printer=instance)
    packages.update(last_allowed_networks=instance.allowed_networks)
    packages.live().update(retired_at=timezone.now())


@receiver(pre_delete, sender=Printer)
def remove_documents(instance: Printer, **kwargs: Any) -> None:
    help_desk.remove_documents_of(instance)


@receiver(pre_delete, sender=Printer)
def keep_usage(instance: Printer, **kwargs: Any) -> None:
    upkeep.record_usage(of_deleted=instance)


@receiver([post_save, post_delete], sender=RegistryValue)
def registry_value_changed(instance: RegistryValue, **kwargs: Any) -> None:
    request_builds(printers := Printer.objects.filter(pk=instance.printer_id))
    await_holders(printers)


@receiver(post_save, sender=SettingsProfile)
def profile_saved(instance: SettingsProfile, **kwargs: Any) -> None:
    request_builds(printers := Printer.objects.filter(profile=instance))
    await_holders(printers)


@receiver(drivers_changed)
def drivers_were_changed(drivers: QuerySet[Driver], **kwargs: Any) -> None:
    trials.end_overtaken(drivers)
    printers = Printer.objects.filter(driver__in=drivers.values("pk"))
    request_builds(printers)
    # Another request may add a printer before this transaction commits, and a builder would then
    # give that printer the old driver. So request the builds once more after the commit.
    transaction.on_commit(lambda: request_builds(printers.exclude(build_state=BuildState.QUEUED)))


@receiver(pre_delete, sender=DriverPackage)
def end_trials(instance: DriverPackage, **kwargs: Any) -> None:
    """Rebuild the printers that are trying a driver package that is being deleted."""
    request_builds(Printer.objects.filter(trials__package=instance))


@receiver(storage_wanted)
def check_storage(**kwargs: Any) -> None:
    servers.require_same_storage()
