"""The recipients of alerts, and the alerts that each has been sent or is due."""

from datetime import datetime, timedelta

from django.core.validators import MaxValueValidator
from django.db import models

from printers.models.printer import Printer


class AlertRecipient(models.Model):
    name = models.CharField(
        max_length=100,
        blank=True,
        help_text="For example, “Help desk”. The name is shown in place of the secret URL.",
    )
    url = models.TextField(editable=False)  # An Apprise URL, which is a secret.
    service = models.CharField("sent by", max_length=100, editable=False)
    location = models.CharField(
        max_length=255,
        blank=True,
        help_text="Send alerts only for printers whose location starts with these words, like "
        "“Building A”. Leave empty for all printers.",
    )
    after = models.PositiveIntegerField(
        "seconds before an alert",
        default=600,
        validators=[MaxValueValidator(7 * 24 * 3600)],
        help_text="How long a fault must last before an alert is sent. 600 is ten minutes.",
    )
    wants_digest = models.BooleanField(
        "daily list of low supplies",
        default=True,
        help_text="Sent at 08:00, if any supplies are low.",
    )

    # The last day on which the list of low supplies was sent, or found to be empty.
    digest_on = models.DateField(null=True, editable=False)
    sent_at = models.DateTimeField("last message", null=True, editable=False)
    error = models.TextField(blank=True, editable=False)
    failures = models.PositiveIntegerField(default=0, editable=False)
    retry_at = models.DateTimeField(null=True, editable=False)

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return self.name or f"{self.service} recipient {self.pk}"


class Alert(models.Model):
    """One fault of one printer, for one recipient. See `printers.alerts.tracking`."""

    class Kind(models.TextChoices):
        OFF = "off", "Not answering"
        JAM = "jam", "Paper jam"
        PAPER = "paper", "Out of paper"
        SUPPLY = "supply", "Out of ink or toner"
        STOPPED = "stopped", "Needs attention"
        STUCK = "stuck", "Jobs are stuck"
        DOUBT = "doubt", "Jobs may not have printed"
        BUILD = "build", "Driver download cannot be prepared"
        ROLLOUT = "rollout", "Fails to install on PCs"

    recipient = models.ForeignKey(AlertRecipient, models.CASCADE, related_name="alerts")
    printer = models.ForeignKey(Printer, models.CASCADE, related_name="+")
    kind = models.CharField(max_length=10, choices=Kind)
    detail = models.TextField(blank=True)
    is_repeat = models.BooleanField(default=False)  # The same fault had ended shortly before.

    began_at = models.DateTimeField()
    present_since = models.DateTimeField(null=True)  # Null while the fault is gone or unknown.
    lasted_before = models.DurationField(default=timedelta)  # Up to `present_since`.
    gone_since = models.DateTimeField(null=True)
    raised_at = models.DateTimeField(null=True)  # When the fault had lasted long enough to report.
    ended_at = models.DateTimeField(null=True)
    is_raise_sent = models.BooleanField(default=False)
    is_end_sent = models.BooleanField(default=False)

    class Meta:
        default_permissions = []
        constraints = [
            models.UniqueConstraint(
                fields=["recipient", "printer", "kind"],
                condition=models.Q(ended_at=None),
                name="one_open_alert",
            )
        ]

    def __str__(self) -> str:
        return self.get_kind_display()

    def lasted(self, now: datetime) -> timedelta:
        """Return how long the fault has been present in all, leaving out any gaps."""
        return self.lasted_before + (now - (self.present_since or now))
