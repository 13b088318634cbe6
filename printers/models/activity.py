"""The log of driver requests, and the counters behind the metrics. Neither grows without limit."""

from django.db import models


class Selection(models.Model):
    """A driver request: a PC has asked for a printer's driver download."""

    KEPT = 10_000

    class Outcome(models.TextChoices):
        SERVED = "served", "Driver found"
        UNKNOWN_PRINTER = "unknown_printer", "Unknown printer"
        BAD_CLIENT = "bad_client", "Unsupported PC"
        NO_DRIVER = "no_driver", "No matching driver"
        FORBIDDEN = "forbidden", "Network not allowed"
        UNAVAILABLE = "unavailable", "Server error"

    time = models.DateTimeField()
    address = models.CharField("PC", max_length=64)
    # Requests are written in batches. With a constraint, a printer that an administrator deletes
    # in the meantime would make the whole batch fail.
    printer = models.ForeignKey(
        "Printer",
        models.SET_NULL,
        null=True,
        editable=False,
        related_name="+",
        db_constraint=False,
        db_index=False,
    )
    printer_name = models.CharField("name in the request", max_length=255)
    windows = models.CharField("Windows", max_length=7, blank=True)
    architecture = models.CharField("processor", max_length=5, blank=True)
    outcome = models.CharField("result", max_length=20, choices=Outcome)
    reason = models.TextField("details", blank=True)

    class Meta:
        ordering = ["-pk"]
        verbose_name = "driver request"
        default_permissions = ["view"]

    def __str__(self) -> str:
        return f"{self.address} asked for {self.printer_name}"

    @property
    def tone(self) -> str:
        """Return the style in which the admin shows the outcome."""
        return "good" if self.outcome == self.Outcome.SERVED else "bad"


class Counter(models.Model):
    """A total for the metrics, to which every process on every server adds."""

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
