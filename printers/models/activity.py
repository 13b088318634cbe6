"""Records of what clients did. Each table is bounded."""

from django.db import models

from printers.models.job import SocketJob

__all__ = ["Counter", "Selection", "SocketJob"]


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
