"""Explains why a driver package cannot be deleted, and cleans up after one that is."""

from typing import Any

from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import ProtectedError, QuerySet
from django.db.models.signals import post_delete
from django.dispatch import receiver

from drivers import history
from drivers.locks import lock
from drivers.models import Driver, DriverPackage, DriverVersion, SupportFile
from drivers.storage import object_store
from drivers.uploads import ORIGINALS_LOCK
from drivers.wording import join_with_and


def why_protected(error: ProtectedError) -> str:
    """Return which printers keep a driver package from being deleted, and the next step."""
    versions = [each for each in error.protected_objects if isinstance(each, DriverVersion)]
    drivers = Driver.objects.filter(pk__in={version.driver_id for version in versions})
    names = set(drivers.values_list("printers__name", flat=True))
    names |= {getattr(each, "printer_name", "") for each in error.protected_objects}
    printers = sorted(filter(None, names))
    use, have, them = ("uses", "has", "it") if len(printers) == 1 else ("use", "have", "them")
    subject = join_with_and(printers) or "Some printers"
    has_downloads = len(versions) < len(error.protected_objects)
    if has_downloads or any(version.slots for version in versions):
        return (
            f"{subject} {use} this driver package. First give {them} another driver, publish "
            "another version, or end the trial if there is one."
        )
    return (
        f"{subject} {have} no other driver package. First upload another one, or give {them} "
        "another driver."
    )


@transaction.atomic
def delete_packages(packages: QuerySet[DriverPackage], user: User | None) -> None:
    """Delete packages, and record in the driver history who did."""
    for package in packages:
        history.add_entry([package], user, change="Deleted.")
    DriverPackage.objects.filter(pk__in=[each.pk for each in packages]).delete()


@receiver(post_delete, sender=DriverPackage)
@receiver(post_delete, sender=SupportFile)
def upload_deleted(instance: DriverPackage | SupportFile, **kwargs: Any) -> None:
    """Delete the drivers left unused, and the stored file unless another upload shares it."""
    Driver.objects.unused().delete()

    def remove_original() -> None:
        with lock(ORIGINALS_LOCK):
            if not any(
                model.objects.filter(sha256=instance.sha256).exists()
                for model in (DriverPackage, SupportFile)
            ):
                object_store().remove(instance.key)

    transaction.on_commit(remove_original, robust=True)
