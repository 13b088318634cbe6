import io

from django.db import models

from drivers.archives import cabinet
from drivers.models.package import DriverPackage

BUILDS = "builds"


class DriverBuild(models.Model):
    """One INF's files for one architecture, compressed into a cabinet with a single folder.

    Every printer that has the driver shares this cabinet, so the files are compressed only once.
    """

    package = models.ForeignKey(DriverPackage, models.CASCADE, related_name="builds")
    recipe = models.CharField(max_length=64, unique=True)  # A hash of all the build's inputs.
    sha256 = models.CharField(max_length=64)
    size = models.PositiveBigIntegerField()
    # The cabinet's bytes before its data blocks, and a hash of the blocks. With these, a printer's
    # .webpnp can be laid out and named without reading the cabinet.
    header = models.BinaryField()
    blocks_sha256 = models.CharField(max_length=64)
    # The name of the cabinet inside this one. Only InstallForm.PACKAGE has one.
    inner_cabinet = models.CharField(max_length=255, blank=True)

    def __str__(self) -> str:
        return self.key

    @property
    def key(self) -> str:
        return f"{BUILDS}/{self.sha256}.cab"

    def index(self) -> cabinet.CabinetIndex:
        return cabinet.parse_index(io.BytesIO(self.header))
