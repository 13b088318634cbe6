from typing import Any, cast

from django.conf import settings
from django.db import models, transaction
from django.utils import timezone

from drivers.formats.errors import PackageError
from drivers.formats.trust.outcome import expire

ORIGINALS = "originals"


class DriverPackage(models.Model):
    """An upload: the vendor's original, and what analysis found in it."""

    SWITCHES = ("ship_whole_folder", "serve_despite_missing_files")

    name = models.CharField(max_length=255)
    sha256 = models.CharField("SHA-256", max_length=64, unique=True)
    # The same for every container that holds the same files.
    content_digest = models.CharField(max_length=64, unique=True)
    size = models.PositiveBigIntegerField()
    warning_count = models.PositiveIntegerField("warnings", default=0)
    reviewed = models.BooleanField(
        "findings reviewed", default=False, help_text="Takes this package off the first page."
    )
    ship_whole_folder = models.BooleanField(
        default=False,
        help_text="Ship every file in the INF's folder and below, not only those that it names.",
    )
    serve_despite_missing_files = models.BooleanField(
        default=False,
        help_text="For when you know that clients have the missing files, or do not need them.",
    )
    trust_publisher = models.BooleanField(
        "trust its publisher",
        default=False,
        help_text="The agent and scripts add its signer to PCs' trusted publishers. Those PCs then "
        "trust all that this publisher signs.",
    )
    is_rejected = models.BooleanField(default=False, editable=False)  # Until it is published.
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
        fields = kwargs.get("update_fields")
        if fields is not None:
            kwargs["update_fields"] = [name for name in fields if name != "findings"]
        super().save(*args, **kwargs)
        if DriverPackage.analysis.is_cached(self) and (fields is None or "findings" in fields):
            self.analysis.package = self
            self.analysis.save()

    @property
    def findings(self) -> dict[str, Any]:
        content = cast(dict[str, Any], self.analysis.content)
        expire(content, timezone.now())
        return content

    @findings.setter
    def findings(self, content: dict[str, Any]) -> None:
        self.analysis = PackageFindings(content=content)

    @property
    def key(self) -> str:
        return f"{ORIGINALS}/{self.sha256}"

    def check_whole_folder(self) -> None:
        faults = (inf.get("whole_folder_fault") for inf in self.findings["infs"])
        if fault := next(filter(None, faults), None):
            raise PackageError(f"Its whole folder cannot be shipped. {fault}")

    def findings_for(self, inf_path: str) -> dict[str, Any]:
        return dict(next(inf for inf in self.findings["infs"] if inf["path"] == inf_path))


class PackageFindings(models.Model):
    """A table of its own, because findings can take megabytes and a package is read often."""

    package = models.OneToOneField(
        DriverPackage,
        models.CASCADE,
        primary_key=True,
        related_name="analysis",
        related_query_name="findings",
    )
    content = models.JSONField()
    # The roots that its signatures were judged by, and when a verdict may change by itself.
    checked_with = models.CharField(max_length=64, blank=True)
    recheck_at = models.DateTimeField(null=True)

    class Meta:
        default_permissions = []
        verbose_name_plural = "package findings"

    def __str__(self) -> str:
        return f"Findings of {self.package}"
