from django.conf import settings
from django.db import models

from drivers.models.driver import DriverVersion


class Publication(models.Model):
    """A record of a change in what PCs get: a publication, a rollback, or the `change` named."""

    at = models.DateTimeField("when")
    by = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")
    # The names stay when the user or the uploads are deleted.
    by_name = models.TextField("who", blank=True)
    upload_names = models.TextField("uploads")
    undoes = models.ForeignKey("self", models.PROTECT, null=True, related_name="rollbacks")
    change = models.TextField(blank=True)

    class Meta:
        ordering = ["-pk"]
        default_permissions = []

    def __str__(self) -> str:
        return f"Publication {self.pk}"

    @property
    def summary(self) -> str:
        if self.change:
            return f"{self.upload_names}: {self.change}"
        if self.undoes_id:
            return f"Rolled back publication {self.undoes_id}: {self.upload_names}"
        return f"Published {self.upload_names}"


class PublishedVersion(models.Model):
    """A publication's part in one driver, which can be rolled back without the others."""

    publication = models.ForeignKey(Publication, models.CASCADE, related_name="entries")
    version = models.ForeignKey(DriverVersion, models.CASCADE, related_name="entries")
    undone_by = models.ForeignKey(
        Publication, models.PROTECT, null=True, related_name="undone_entries"
    )

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return f"{self.version} in {self.publication}"
