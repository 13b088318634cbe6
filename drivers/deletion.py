"""What goes with a deleted upload."""

from typing import Any

from django.db import transaction
from django.db.models.signals import post_delete
from django.dispatch import receiver

from drivers.locks import lock
from drivers.models import Driver, DriverPackage, SupportFile
from drivers.storage import object_store
from drivers.uploads import ORIGINALS_LOCK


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
