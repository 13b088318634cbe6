"""Who has printed how much. Usage and its totals outlive their jobs and printers."""

from datetime import timedelta

from django.db import models

from printers.models.printer import Printer


class CountedBy(models.TextChoices):
    """Where a job's page count came from."""

    DEVICE = "device", "The device"
    PDF = "pdf", "The PDF"
    POSTSCRIPT = "postscript", "Comments in the PostScript"
    RASTER = "raster", "The page images"
    PICTURE = "picture", "One picture"


class Usage(models.Model):
    """The usage record of one finished job."""

    job = models.IntegerField(primary_key=True)
    # The day on which the job ended, in the server's time zone.
    day = models.DateField(db_index=True)
    user = models.CharField(max_length=255, blank=True)
    printer_key = models.BigIntegerField()
    printer = models.CharField(max_length=255)
    location = models.CharField(max_length=255, blank=True)
    outcome = models.CharField(max_length=10)  # The job's last stage.
    is_in_totals = models.BooleanField(default=True)  # False for a job that printed nothing.
    pages = models.PositiveIntegerField(null=True)  # Includes copies. Null if uncounted.
    color_pages = models.PositiveIntegerField(null=True)
    counted_by = models.CharField(max_length=10, choices=CountedBy, blank=True)

    class Meta:
        default_permissions = ["view"]
        verbose_name_plural = "usage"

    def __str__(self) -> str:
        return f"Usage of job {self.job}"


class UsageTotal(models.Model):
    """One month's sums for a user, a printer, a location or the whole server.

    The sums keep reports as quick for millions of jobs as for a few.
    """

    class By(models.TextChoices):
        SITE = "site"
        PRINTER = "printer"
        LOCATION = "location"
        USER = "user"

    by = models.CharField(max_length=8, choices=By)
    month = models.DateField()  # The first day of the month.
    key = models.TextField(blank=True)  # A printer's ID, or the `name_key` of a user or location.
    name = models.TextField(blank=True)
    jobs = models.BigIntegerField(default=0)
    pages = models.BigIntegerField(default=0)
    color_pages = models.BigIntegerField(default=0)
    uncounted_jobs = models.BigIntegerField(default=0)
    # Jobs whose pages were counted, but whose colour pages were not.
    unknown_color_jobs = models.BigIntegerField(default=0)
    counter_pages = models.BigIntegerField(null=True)  # From the devices' own page counters.

    class Meta:
        default_permissions = []
        constraints = [models.UniqueConstraint(fields=["by", "month", "key"], name="one_total")]

    def __str__(self) -> str:
        return f"{self.name} in {self.month:%Y-%m}"


class DailyReading(models.Model):
    """A device's page counter and supplies, as the device first reported them on one day."""

    KEPT_FOR = timedelta(days=60)

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    day = models.DateField()
    supplies = models.JSONField(default=list)
    counter = models.BigIntegerField(null=True)
    counter_id = models.TextField(blank=True)  # The same for printers that share a device.
    # Whether the counter's rise since the last reading was added to the totals. A first reading has
    # nothing to be compared with.
    is_gain_counted = models.BooleanField(default=False)

    class Meta:
        default_permissions = []
        constraints = [models.UniqueConstraint(fields=["printer", "day"], name="one_reading")]
        indexes = [models.Index(fields=["day", "counter_id"])]

    def __str__(self) -> str:
        return f"Reading of {self.day}"
