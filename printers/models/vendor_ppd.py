from django.db import models


class VendorPpd(models.Model):
    """The parts of a Windows driver's PPD file that conversion needs. A row never changes."""

    # A hash of the driver package and the file's place in it.
    id = models.CharField(primary_key=True, max_length=64)
    name = models.CharField(max_length=255)
    content = models.TextField(blank=True)  # JSON, or empty if the file could not be used.

    class Meta:
        default_permissions = []

    def __str__(self) -> str:
        return self.name
