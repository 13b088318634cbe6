from django.db import models


class VendorPpd(models.Model):
    """What conversion needs of the PPD in a Windows driver. A row never changes."""

    id = models.CharField(primary_key=True, max_length=64)  # A hash of the upload and the path.
    name = models.CharField(max_length=255)
    content = models.TextField(blank=True)  # As JSON. It is empty if the file was of no use.

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.name
