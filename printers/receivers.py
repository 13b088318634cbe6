"""Signal receivers that keep builds, trials, states and jobs in step with changed rows.

Above all, any change to what a printer's clients should get queues that printer's build.
"""

from typing import Any

from django.db import transaction
from django.db.models import Q, QuerySet
from django.db.models.signals import post_delete, post_save, pre_delete, pre_save
from django.dispatch import receiver
from django.utils import timezone

from drivers.models import Driver, DriverPackage
from drivers.signals import drivers_changed, storage_wanted
from printers.devices import statuses
from printers.jobs import help_desk, usage
from printers.models import (
    Assignment,
    BuildState,
    Computer,
    Installation,
    Job,
    Printer,
    RegistryValue,
    SettingsProfile,
    SocketJob,
    WebPnp,
)
from printers.models.printer_queryset import PrinterQuerySet
from printers.models.signals import (
    agent_fields_changing,
    networks_changed,
    printers_switched,
    printers_written,
)
from printers.webpnp import servers, states, trials
from printers.webpnp.tasks import request_builds


@receiver(post_save, sender=Printer)
def printer_saved(
    instance: Printer, created: bool = False, raw: bool = False, **kwargs: Any
) -> None:
    saved = Printer.objects.filter(pk=instance.pk)
    trials.end_for_other_drivers(saved)
    request_builds(saved)
    if not raw and (instance.paused or instance.holds_jobs or not created):
        statuses.note_changes(saved)


@receiver(pre_save, sender=Printer)
def forget_former_device(instance: Printer, **kwargs: Any) -> None:
    """Discard what the device has reported, if the printer's device settings are changing."""
    moved = Printer.objects.filter(pk=instance.pk).exclude(
        **instance.values_of(Printer.DEVICE_FIELDS)
    )
    if instance.pk and moved.exists():
        statuses.forget(moved)
        instance.device_model, instance.device_traits = "", {}


@receiver(pre_save, sender=Printer)
def remember_former_name(instance: Printer, raw: bool = False, **kwargs: Any) -> None:
    if instance.pk and not raw:
        Printer.objects.filter(pk=instance.pk).exclude(name_key=instance.name_key).remember_names()


@receiver(pre_save, sender=Printer)
def compare_networks(instance: Printer, **kwargs: Any) -> None:
    """Call `networks_were_changed` if this save changes the printer's allowed networks."""
    if instance.pk:
        stored = Printer.objects.filter(pk=instance.pk)
        networks_were_changed(stored.exclude(allowed_networks=instance.allowed_networks))


@receiver(networks_changed)
def networks_were_changed(printers: PrinterQuerySet, **kwargs: Any) -> None:
    """Mark every PC as due to check in, if any of these printers is assigned.

    New allowed networks can give an assigned printer to any PC, or take it away.
    """
    if printers.filter(assignments__isnull=False).exists():
        Computer.await_check_in()


@receiver(pre_save, sender=Printer)
def compare_agent_fields(instance: Printer, raw: bool = False, **kwargs: Any) -> None:
    """Call `await_holders` if this save changes what the agent sets up on PCs."""
    if instance.pk and not raw:
        stored = Printer.objects.filter(pk=instance.pk)
        await_holders(stored.exclude(**instance.values_of(Printer.AGENT_FIELDS)))


@receiver(agent_fields_changing)
def await_holders(printers: QuerySet[Printer], **kwargs: Any) -> None:
    """Mark the PCs that have any of these printers as due to check in."""
    holders = Installation.objects.filter(printer__in=printers.values("pk")).values("computer")
    Computer.await_check_in(Q(pk__in=holders))


@receiver(pre_delete, sender=Assignment)
def assignment_deleted(instance: Assignment, **kwargs: Any) -> None:
    await_holders(Printer.objects.filter(pk=instance.printer_id))


@receiver(printers_switched)
def printers_were_switched(printers: PrinterQuerySet, **kwargs: Any) -> None:
    statuses.note_changes(printers)


@receiver(pre_save, sender=Job)
@receiver(pre_save, sender=SocketJob)
def align_job(instance: Job, **kwargs: Any) -> None:
    # This is a receiver, and not part of `Job.save`, because `loaddata` does not call `save`.
    instance.align_stage_and_state()


@receiver(printers_written)
def printers_were_written(stale: PrinterQuerySet, moved: PrinterQuerySet, **kwargs: Any) -> None:
    statuses.forget(moved)
    trials.end_for_other_drivers(stale)
    request_builds(stale)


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
    usage.record_usage(of_deleted=instance)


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
