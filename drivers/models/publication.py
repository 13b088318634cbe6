from django.conf import settings
from django.db import models

from drivers.models.driver import DriverVersion


class Publication(models.Model):
    """An entry in the driver history, which records every change in what PCs get.

    With `undoes` set, the entry is a rollback. With `change` set, it is the change that this text
    describes. Otherwise it records that packages were published.
    """

    at = models.DateTimeField("when")
    by = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")
    # Names are stored as text, so that they outlast a deleted user or package.
    by_name = models.TextField("who", blank=True)
    upload_names = models.TextField("driver packages")
    # Tells packages of one name apart, as in "no. 3, version 1.2".
    upload_details = models.TextField(blank=True, db_default="")
    undoes = models.ForeignKey("self", models.PROTECT, null=True, related_name="rollbacks")
    change = models.TextField(blank=True)

    class Meta:
        ordering = ["-pk"]
        default_permissions = []
        verbose_name = "driver history entry"
        verbose_name_plural = "driver history"

    def __str__(self) -> str:
        return f"Driver history entry {self.pk}"

    @property
    def summary(self) -> str:
        names = self.upload_names + (f" ({self.upload_details})" if self.upload_details else "")
        if self.change:
            return f"{names}: {self.change}"
        if self.undoes_id:
            return f"Went back to the version before {names}"
        return f"Published {names}"


class PublishedVersion(models.Model):
    """One version in a publication. Each driver's entries can be undone separately."""

    publication = models.ForeignKey(Publication, models.CASCADE, related_name="entries")
    version = models.ForeignKey(DriverVersion, models.CASCADE, related_name="entries")
    undone_by = models.ForeignKey(
        Publication, models.PROTECT, null=True, related_name="undone_entries"
    )

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"{self.version} in {self.publication}"
