from django.core.validators import RegexValidator
from django.db import models

from drivers.models.driver import Driver
from drivers.models.package import ORIGINALS

_keywords = RegexValidator(
    r"^[a-z0-9][a-z0-9./+_-]*(,[a-z0-9][a-z0-9./+_-]*)*\Z",
    "Enter lower-case values, separated by commas and without spaces.",
)


class SupportFile(models.Model):
    """A PPD or another file for macOS or Linux, offered by every printer that has the driver."""

    class Kind(models.TextChoices):
        PPD = "ppd", "PPD"
        DRIVER = "printer-driver", "Driver or installer"
        UPDF = "updf", "XML printer description (UPDF)"
        GPD = "gpd", "Generic printer description (GPD)"

    class System(models.TextChoices):
        BOTH = "linux,macos", "macOS and Linux"
        MACOS = "macos", "macOS"
        LINUX = "linux", "Linux"
        ANY = "unknown", "Any"

    class Processor(models.TextChoices):
        ANY = "unknown", "Any"
        X86_64 = "x86-64", "x64"
        X86_32 = "x86-32", "x86"
        ARM64 = "arm64", "ARM64"
        ARM = "arm", "ARM"

    driver = models.ForeignKey(Driver, models.PROTECT, related_name="support_files")
    name = models.CharField(max_length=255, editable=False)
    sha256 = models.CharField(max_length=64, editable=False)
    size = models.PositiveBigIntegerField(editable=False)
    kind = models.CharField(
        max_length=20,
        choices=Kind,
        default=Kind.PPD,
        help_text="Usually a PPD, which describes the printer to macOS and Linux.",
    )
    system = models.CharField(
        "operating system", max_length=20, choices=System, default=System.BOTH
    )
    processor = models.CharField(max_length=10, choices=Processor, default=Processor.ANY)
    languages = models.CharField(
        max_length=100,
        blank=True,
        validators=[_keywords],
        help_text="Language codes, such as en,de. Leave empty for all languages.",
    )
    document_formats = models.CharField(
        max_length=200,
        blank=True,
        validators=[_keywords],
        help_text="MIME types, such as application/postscript. Leave empty for all formats.",
    )

    class Meta:
        ordering = ["name", "-pk"]
        verbose_name = "file for macOS or Linux"
        verbose_name_plural = "files for macOS or Linux"

    def __str__(self) -> str:
        return self.name

    @property
    def key(self) -> str:
        return f"{ORIGINALS}/{self.sha256}"
