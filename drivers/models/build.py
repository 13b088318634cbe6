import io

from django.db import models

from drivers.formats import cabinet
from drivers.models.package import DriverPackage

BUILDS = "builds"


class DriverBuild(models.Model):
    """One INF's files for one architecture, compressed once into a cabinet of one folder."""

    package = models.ForeignKey(DriverPackage, models.CASCADE, related_name="builds")
    recipe = models.CharField(max_length=64, unique=True)  # A hash of all the inputs.
    sha256 = models.CharField(max_length=64)
    size = models.PositiveBigIntegerField()
    # All that precedes the data blocks, and a hash of those: enough to plan a .webpnp.
    header = models.BinaryField()
    blocks_sha256 = models.CharField(max_length=64)
    inner_cabinet = models.CharField(max_length=255, blank=True)  # In the /Q form.

    def __str__(self) -> str:
        return self.key

    @property
    def key(self) -> str:
        return f"{BUILDS}/{self.sha256}.cab"

    def index(self) -> cabinet.Index:
        return cabinet.parse_index(io.BytesIO(self.header))
