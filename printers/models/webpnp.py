import hashlib
from typing import Any, Self

from django.conf import settings
from django.db import models
from django.db.models.deletion import Collector
from django.utils import timezone

from drivers.archives.windows import describe_versions
from drivers.models import Driver, DriverPackage, SupportFile
from drivers.models.driver import ARCHITECTURES
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models.printer import Printer
from printers.protocol import names


class ServerSettings(models.Model):
    """The settings that a web server started with. Builders use these instead of their own.

    See `printers.webpnp.servers`.
    """

    fingerprint = models.CharField(max_length=64, unique=True)
    base_urls = models.JSONField()
    storage = models.TextField()
    has_direct_urls = models.BooleanField()

    class Meta:
        ordering = ["pk"]
        default_permissions = []
        verbose_name_plural = "server settings"

    def __str__(self) -> str:
        return f"{', '.join(self.base_urls)} from {self.storage}"


WEBPNP = "webpnp"


def digest_of(head: bytes, blocks_sha256: str) -> str:
    """Return the digest that names a .webpnp.

    It covers every byte, but takes the driver's blocks by their hash, so they are not read again
    for each printer.
    """
    return hashlib.sha256(head + bytes.fromhex(blocks_sha256)).hexdigest()


def key_of(digest: str) -> str:
    """Return where the .webpnp with this digest is kept in storage."""
    return f"{WEBPNP}/{digest}.webpnp"


def download_path(printer_name: str, digest: str) -> str:
    return f"{names.printer_path(printer_name)}/{digest}.webpnp"


def support_file_path(printer_name: str, file: SupportFile) -> str:
    return f"{names.printer_path(printer_name)}/files/{file.sha256}"


class WebPnpQuerySet(models.QuerySet["WebPnp"]):
    def live(self) -> Self:
        """Return the files that have not been retired."""
        return self.filter(retired_at=None)

    def offered(self) -> Self:
        """Return the live files, except those built under a printer's former name.

        Such a file would install a port that leads nowhere.
        """
        return self.live().filter(printer__name=models.F("printer_name"))

    def of(self, printer: Printer, base_url: str) -> list["WebPnp"]:
        """Return the files that a printer offers under a base URL, for the newest Windows first."""
        packages = self.offered().filter(printer=printer, base_url=base_url)
        return sorted(packages, key=lambda each: (-float(each.windows[-1]), each.architecture))


def protect_served(collector: Collector, field: Any, packages: Any, using: str) -> None:
    """Refuse to delete a driver package while a live .webpnp was built from it.

    This is an `on_delete` handler. Clients get the old package until the file from its successor is
    built, and that build may keep failing.
    """
    if served := packages.filter(retired_at=None)[:10]:
        models.PROTECT(collector, field, served, using)
    models.SET_NULL(collector, field, packages, using)


protect_served.lazy_sub_objs = True  # type: ignore[attr-defined]  # Load no rows, like SET_NULL.


class WebPnp(models.Model):
    """A driver download: the stored .webpnp for one printer, base URL and kind of client.

    When the file is replaced or its printer is deleted, it is retired, and kept for a grace period.
    """

    printer = models.ForeignKey(Printer, models.SET_NULL, null=True, related_name="packages")
    printer_name = models.TextField()
    # The printer's allowed networks, kept here once the printer is deleted.
    last_allowed_networks = models.TextField(blank=True)
    base_url = models.TextField()
    architecture = models.CharField(max_length=5, choices=ARCHITECTURES)
    windows = models.JSONField()
    model_name = models.TextField()
    driver_version = models.TextField(blank=True)
    upload = models.ForeignKey(
        DriverPackage, protect_served, null=True, related_name="webpnp_files"
    )
    build_key = models.TextField()
    digest = models.CharField(max_length=64, db_index=True)
    head_size = models.PositiveIntegerField()
    size = models.PositiveBigIntegerField()
    # The whole file's hash. `file_sha256` fills it in on first use.
    sha256 = models.CharField(max_length=64, blank=True)
    # True if the file is stored in one piece, which a download straight from S3 requires. False if
    # only its head is stored, with a reference to the build's blocks.
    is_whole = models.BooleanField(default=True)
    retired_at = models.DateTimeField(null=True)

    objects = WebPnpQuerySet.as_manager()

    class Meta:
        verbose_name = "driver download"

    def __str__(self) -> str:
        return f"{self.printer_name} for {self.get_architecture_display()} at {self.base_url}"

    def get_absolute_url(self) -> str:
        return download_path(self.printer_name, self.digest)

    @property
    def key(self) -> str:
        return key_of(self.digest)

    @property
    def url(self) -> str:
        return self.base_url + self.get_absolute_url()

    @property
    def audience(self) -> str:
        """The Windows versions that get this file, in words."""
        return describe_versions(self.windows)

    def hash_stored(self) -> str | None:
        """Return the stored file's SHA-256, or None if the file is missing or damaged."""
        store = object_store()
        if store.size_of(self.key) != self.size:
            return None
        head = b"".join(store.read(self.key, 0, self.head_size))
        whole, blocks = hashlib.sha256(head), hashlib.sha256()
        for chunk in store.read(self.key, self.head_size):
            whole.update(chunk)
            blocks.update(chunk)
        return whole.hexdigest() if digest_of(head, blocks.hexdigest()) == self.digest else None

    def file_sha256(self) -> str:
        """Return the file's SHA-256, reading the file the first time and saving the result."""
        if not self.sha256:
            self.sha256 = self.hash_stored() or ""
            if not self.sha256:
                raise StorageError(
                    f"The driver download of {self.printer_name} is missing or damaged. "
                    "Run `wprn verify_storage`."
                )
            WebPnp.objects.filter(digest=self.digest).update(sha256=self.sha256)
        return self.sha256


class Trial(models.Model):
    """Gives one printer a driver package that is not published."""

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="trials")
    package = models.ForeignKey(DriverPackage, models.CASCADE, related_name="trials")
    # The printer's driver when the trial began. The publisher approved the package for this driver
    # only, and not for one that the printer is given later.
    driver = models.ForeignKey(Driver, models.CASCADE, related_name="+")
    by = models.ForeignKey(settings.AUTH_USER_MODEL, models.SET_NULL, null=True, related_name="+")
    at = models.DateTimeField(default=timezone.now)

    class Meta:
        default_permissions = []
        constraints = [
            models.UniqueConstraint(fields=["printer", "package"], name="one_trial_of_a_package")
        ]

    def __str__(self) -> str:
        return f"{self.package} on {self.printer}"
