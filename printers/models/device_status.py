from datetime import timedelta

from django.db import models
from django.utils import timezone
from django.utils.timesince import timesince

from printers.models.printer import Printer
from printers.protocol import ipp
from printers.protocol.ipp_codes import GroupTag


class DeviceStatus(models.Model):
    """What was last heard from a printer's device."""

    class State(models.TextChoices):
        READY = "ready"
        PRINTING = "printing"
        STOPPED = "stopped", "Needs attention"
        OFF = "off", "Not answering"

    printer = models.OneToOneField(Printer, models.CASCADE, primary_key=True, related_name="status")
    state = models.CharField("device", max_length=10, choices=State)
    reasons = models.JSONField(default=list)
    message = models.TextField(blank=True)  # The device's own words, for everyone.
    problem = models.TextField(blank=True)  # Why it cannot be reached, for staff.
    supplies = models.JSONField(default=list)
    encoded_capabilities = models.BinaryField(default=b"")
    checked_at = models.DateTimeField()

    class Meta:
        verbose_name_plural = "device statuses"

    def __str__(self) -> str:
        return self.get_state_display()

    @staticmethod
    def encode(capabilities: ipp.Attributes) -> bytes:
        return ipp.Message((2, 0), 0, 1, [ipp.Group(GroupTag.PRINTER, capabilities)]).encode()

    @property
    def age(self) -> str:
        is_fresh = timezone.now() - self.checked_at < timedelta(minutes=1)
        return "just now" if is_fresh else f"{timesince(self.checked_at, depth=1)} ago"

    @property
    def capabilities(self) -> ipp.Attributes:
        if not self.encoded_capabilities:
            return {}
        return ipp.decode([bytes(self.encoded_capabilities)]).group(GroupTag.PRINTER).attributes
