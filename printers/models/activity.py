"""Records of what clients did. Each table is bounded."""

from django.db import models

from printers.models.printer import Printer
from printers.protocol.ipp_codes import JobState


class Selection(models.Model):
    """A client's request for a driver."""

    KEPT = 10_000

    class Outcome(models.TextChoices):
        SERVED = "served"
        UNKNOWN_PRINTER = "unknown_printer", "Unknown printer"
        BAD_CLIENT = "bad_client", "Unsupported client"
        NO_DRIVER = "no_driver", "No matching driver"
        FORBIDDEN = "forbidden", "Network not allowed"
        UNAVAILABLE = "unavailable", "Server fault"

    time = models.DateTimeField()
    address = models.CharField(max_length=64)
    printer_name = models.CharField("printer", max_length=255)
    windows = models.CharField("Windows", max_length=7, blank=True)
    architecture = models.CharField(max_length=5, blank=True)
    outcome = models.CharField(max_length=20, choices=Outcome)
    reason = models.TextField(blank=True)

    class Meta:
        ordering = ["-pk"]
        verbose_name = "driver request"
        default_permissions = ["view"]

    def __str__(self) -> str:
        return f"{self.address} asked for {self.printer_name}"


class Counter(models.Model):
    """A total over every process and machine, for the metrics."""

    class Name(models.TextChoices):
        SELECTIONS = "selections"
        JOBS = "relayed_jobs"

    name = models.CharField(max_length=20, choices=Name)
    outcome = models.CharField(max_length=20)
    total = models.PositiveBigIntegerField(default=0)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["name", "outcome"], name="one_counter")]

    def __str__(self) -> str:
        return f"{self.name} {self.outcome}"


class SocketJob(models.Model):
    """A job for a socket:// device, which keeps no record of jobs itself."""

    id = models.AutoField(primary_key=True)  # IPP's job-id has 32 bits.
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    name = models.CharField(max_length=255)
    user = models.CharField(max_length=255)
    state = models.PositiveSmallIntegerField(choices=[(s.value, s.name.lower()) for s in JobState])
    created_at = models.DateTimeField(auto_now_add=True)
    started_at = models.DateTimeField(null=True)
    # Renewed while bytes flow, which tells a long job from one whose process has died.
    seen_at = models.DateTimeField(auto_now_add=True, db_index=True)

    def __str__(self) -> str:
        return f"Job {self.pk}"
