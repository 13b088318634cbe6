import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from django.db import models
from django.utils import timezone
from django.utils.timesince import timesince

from printers.models.printer import Printer
from printers.protocol import ipp
from printers.protocol.ipp_codes import GroupTag
from printers.protocol.ipp_printer import Supply, bare_reason

_LOW = re.compile(r"(toner|marker-supply|developer)-(low|empty)|marker-waste-(almost-)?full")


def age_of(moment: datetime) -> str:
    is_fresh = timezone.now() - moment < timedelta(minutes=1)
    return "just now" if is_fresh else f"{timesince(moment, depth=1)} ago"


def reason_in_words(reason: str) -> str:
    """An IPP state reason: "toner-low-warning" reads "Toner low"."""
    return bare_reason(reason).replace("media", "paper").replace("-", " ").capitalize()


class DeviceStatus(models.Model):
    """What was last heard from a printer's device."""

    class State(models.TextChoices):
        READY = "ready"
        PRINTING = "printing"
        STOPPED = "stopped", "Needs attention"
        OFF = "off", "Not answering"
        UNKNOWN = "unknown"  # It tells of its supplies, but not of its state.

    LOW_PERCENT = 10

    printer = models.OneToOneField(Printer, models.CASCADE, primary_key=True, related_name="status")
    state = models.CharField("device", max_length=10, choices=State)
    reasons = models.JSONField(default=list)
    message = models.TextField(blank=True)  # The device's own words, for everyone.
    problem = models.TextField(blank=True)  # Why it cannot be reached, for staff.
    supplies = models.JSONField(default=list)
    encoded_capabilities = models.BinaryField(default=b"")
    is_low = models.BooleanField("low on supplies", default=False)
    is_accepting = models.BooleanField(default=True)
    is_by_snmp = models.BooleanField(default=False)
    checked_at = models.DateTimeField()

    class Meta:
        verbose_name_plural = "device statuses"

    def __str__(self) -> str:
        return self.get_state_display()

    @staticmethod
    def encode(capabilities: ipp.Attributes) -> bytes:
        return ipp.Message((2, 0), 0, 1, [ipp.Group(GroupTag.PRINTER, capabilities)]).encode()

    @classmethod
    def runs_low(cls, supplies: Iterable[Supply], reasons: Iterable[str]) -> bool:
        is_measured = any(p is not None and p <= cls.LOW_PERCENT for _, p in supplies)
        return is_measured or any(_LOW.match(each) for each in reasons)

    @property
    def in_words(self) -> str:
        return self.message or ", ".join(map(reason_in_words, self.reasons))

    @property
    def low_supplies(self) -> str:
        low = (f"{n} {p}%" for n, p in self.supplies if p is not None and p <= self.LOW_PERCENT)
        return ", ".join(low) or self.in_words

    @property
    def age(self) -> str:
        return age_of(self.checked_at)

    @property
    def capabilities(self) -> ipp.Attributes:
        if not self.encoded_capabilities:
            return {}
        return ipp.decode([bytes(self.encoded_capabilities)]).group(GroupTag.PRINTER).attributes
