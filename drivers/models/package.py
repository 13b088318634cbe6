from typing import Any, cast

from django.conf import settings
from django.db import models, transaction
from django.utils import timezone

from drivers.archives.errors import PackageError
from drivers.signing.outcome import expire

ORIGINALS = "originals"


class DriverPackage(models.Model):
    """A file that the vendor supplied and staff uploaded, and what analysis found in it."""

    # The options that can be chosen at upload. They change which files clients get.
    SWITCHES = ("ship_whole_folder", "serve_despite_missing_files")

    name = models.CharField(max_length=255)
    sha256 = models.CharField("SHA-256", max_length=64, unique=True)
    # A hash of the unpacked files, so the same files in another kind of archive are recognised.
    content_digest = models.CharField(max_length=64, unique=True)
    size = models.PositiveBigIntegerField()
    warning_count = models.PositiveIntegerField("warnings", default=0)
    reviewed = models.BooleanField(
        "warnings reviewed",
        default=False,
        help_text="The admin's first page stops listing this driver package's warnings.",
    )
    ship_whole_folder = models.BooleanField(
        "include the whole folder",
        default=False,
        help_text="PCs get every file in the INF's folder and its subfolders, and not only the "
        "files that the INF names.",
    )
    serve_despite_missing_files = models.BooleanField(
        "use despite missing files",
        default=False,
        help_text="Turn this on only if PCs already have the missing files, or do not need them.",
    )
    trust_publisher = models.BooleanField(
        "trust its publisher",
        default=False,
        help_text="The agent and the installation scripts add the signer's certificate to each "
        "PC's Trusted Publishers store. Those PCs then trust everything that this publisher signs.",
    )
    # Only publishing the package clears this flag.
    is_rejected = models.BooleanField(default=False, editable=False)
    uploaded_at = models.DateTimeField(auto_now_add=True)
    uploaded_by = models.ForeignKey(
        settings.AUTH_USER_MODEL, models.SET_NULL, null=True, blank=True, related_name="+"
    )

    class Meta:
        ordering = ["-pk"]

    def __str__(self) -> str:
        return self.name

    @transaction.atomic(savepoint=False)
    def save(self, *args: Any, **kwargs: Any) -> None:
        """Save the package and its findings. `update_fields` may name "findings" as a field."""
        fields = kwargs.get("update_fields")
        if fields is not None:
            kwargs["update_fields"] = [name for name in fields if name != "findings"]
        super().save(*args, **kwargs)
        if DriverPackage.analysis.is_cached(self) and (fields is None or "findings" in fields):
            self.analysis.package = self
            self.analysis.save()

    @property
    def findings(self) -> dict[str, Any]:
        """What analysis found, as JSON. A signature that has expired since is shown as expired."""
        content = cast(dict[str, Any], self.analysis.content)
        expire(content, timezone.now())
        return content

    @findings.setter
    def findings(self, content: dict[str, Any]) -> None:
        self.analysis = PackageFindings(content=content)

    @property
    def key(self) -> str:
        """Where the original file is kept in storage."""
        return f"{ORIGINALS}/{self.sha256}"

    def check_whole_folder(self) -> None:
        """Raise PackageError if an INF's whole folder cannot be put into a cabinet."""
        faults = (inf.get("whole_folder_fault") for inf in self.findings["infs"])
        if fault := next(filter(None, faults), None):
            raise PackageError(f"The whole folder cannot be included. {fault}")

    def findings_for(self, inf_path: str) -> dict[str, Any]:
        return dict(next(inf for inf in self.findings["infs"] if inf["path"] == inf_path))


class PackageFindings(models.Model):
    """What analysis found in a driver package.

    The findings have their own table because they can take megabytes, and packages are read often.
    """

    package = models.OneToOneField(
        DriverPackage,
        models.CASCADE,
        primary_key=True,
        related_name="analysis",
        related_query_name="findings",
    )
    content = models.JSONField()
    # A digest of the root certificates against which the signatures were checked.
    checked_with = models.CharField(max_length=64, blank=True)
    # When to check the signatures again: a certificate expires then, or a failed check is retried.
    recheck_at = models.DateTimeField(null=True)

    class Meta:
        default_permissions = []
        verbose_name_plural = "package findings"

    def __str__(self) -> str:
        return f"Checks of {self.package}"
