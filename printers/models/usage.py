"""Who has printed how much. Usage and its totals outlive their jobs and printers."""

from datetime import timedelta

from django.db import models

from printers.models.printer import Printer


class CountedBy(models.TextChoices):
    DEVICE = "device", "The device"
    PDF = "pdf", "The PDF"
    POSTSCRIPT = "postscript", "The PostScript's comments"
    RASTER = "raster", "The raster's pages"
    PICTURE = "picture", "One picture"


class Usage(models.Model):
    """One finished job."""

    job = models.IntegerField(primary_key=True)
    day = models.DateField(db_index=True)  # On which it ended, in the site's time zone.
    user = models.CharField(max_length=255, blank=True)
    printer_key = models.BigIntegerField()
    printer = models.CharField(max_length=255)
    location = models.CharField(max_length=255, blank=True)
    outcome = models.CharField(max_length=10)  # The job's last stage.
    is_in_totals = models.BooleanField(default=True)  # False for a job that printed nothing.
    pages = models.PositiveIntegerField(null=True)  # With copies. Null means uncounted.
    color_pages = models.PositiveIntegerField(null=True)
    counted_by = models.CharField(max_length=10, choices=CountedBy, blank=True)

    class Meta:
        default_permissions = ["view"]
        verbose_name_plural = "usage"

    def __str__(self) -> str:
        return f"Usage of job {self.job}"


class UsageTotal(models.Model):
    """A month's sums, which keep reports as quick for millions of jobs as for a few."""

    class By(models.TextChoices):
        SITE = "site"
        PRINTER = "printer"
        LOCATION = "location"
        USER = "user"

    by = models.CharField(max_length=8, choices=By)
    month = models.DateField()  # Its first day.
    key = models.TextField(blank=True)  # A printer's key, or a name in one letter case.
    name = models.TextField(blank=True)
    jobs = models.BigIntegerField(default=0)
    pages = models.BigIntegerField(default=0)
    color_pages = models.BigIntegerField(default=0)
    uncounted_jobs = models.BigIntegerField(default=0)
    unknown_color_jobs = models.BigIntegerField(default=0)  # Of the jobs that were counted.
    counter_pages = models.BigIntegerField(null=True)  # By the devices' own page counters.

    class Meta:
        default_permissions = []
        constraints = [models.UniqueConstraint(fields=["by", "month", "key"], name="one_total")]

    def __str__(self) -> str:
        return f"{self.name} in {self.month:%Y-%m}"


class DailyReading(models.Model):
    """A device's page counter and supplies, at its first answer of a day."""

    KEPT_FOR = timedelta(days=60)

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    day = models.DateField()
    supplies = models.JSONField(default=list)
    counter = models.BigIntegerField(null=True)
    counter_id = models.TextField(blank=True)  # The same for printers that share a device.
    is_gain_counted = models.BooleanField(default=False)  # A first reading has no gain.

    class Meta:
        default_permissions = []
        constraints = [models.UniqueConstraint(fields=["printer", "day"], name="one_reading")]
        indexes = [models.Index(fields=["day", "counter_id"])]

    def __str__(self) -> str:
        return f"Reading of {self.day}"
