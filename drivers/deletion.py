"""What goes with a deleted upload."""

from typing import Any

from django.db import transaction
from django.db.models import ProtectedError
from django.db.models.signals import post_delete, pre_delete
from django.dispatch import receiver

from drivers import publishing
from drivers.formats.inf_warnings import some
from drivers.locks import lock
from drivers.models import Driver, DriverPackage, DriverVersion, SupportFile
from drivers.storage import object_store
from drivers.uploads import ORIGINALS_LOCK


def why_protected(error: ProtectedError) -> str:
    """Return which printers keep an upload from being deleted, and what to do about that."""
    versions = [each for each in error.protected_objects if isinstance(each, DriverVersion)]
    drivers = Driver.objects.filter(pk__in={version.driver_id for version in versions})
    names = set(drivers.values_list("printers__name", flat=True))
    names |= {getattr(each, "printer_name", "") for each in error.protected_objects}
    printers = some(sorted(filter(None, names)))
    is_served = len(versions) < len(error.protected_objects) or any(v.slots for v in versions)
    cause = "Printers are served from it" if is_served else "Printers have no other package"
    return f"{cause}: {printers}. First end their trial, or give them another package or driver."


@receiver(pre_delete, sender=DriverPackage)
def record_deletion(instance: DriverPackage, **kwargs: Any) -> None:
    """The next printer of its models gets an earlier version, so the deletion is on the record."""
    if instance.versions.published().exists():
        publishing.record_change("It is deleted.", [instance], by_name="See the admin's history")


@receiver(post_delete, sender=DriverPackage)
@receiver(post_delete, sender=SupportFile)
def upload_deleted(instance: DriverPackage | SupportFile, **kwargs: Any) -> None:
    Driver.objects.unused().delete()

    def remove_original() -> None:
        with lock(ORIGINALS_LOCK):
            if not any(
                model.objects.filter(sha256=instance.sha256).exists()
                for model in (DriverPackage, SupportFile)
            ):
                object_store().remove(instance.key)

    transaction.on_commit(remove_original, robust=True)
