"""The last known state of each printer's device, and the history of each printer's state."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from django.db import models
from django.utils import timezone
from django.utils.timesince import timesince

from printers.models.printer import Printer
from printers.protocol import ipp
from printers.protocol.device.conditions import (
    LOW_SUPPLY,
    NO_SUPPLY,
    has_toner_levels,
    toners_among,
)
from printers.protocol.ipp.codes import GroupTag
from printers.protocol.ipp.printer import Supply, bare_reason, without_supplies

_WORDS = {
    "media-empty": "Out of paper",
    "media-needed": "Paper needed",
    "toner-empty": "Out of toner",
    "marker-supply-empty": "Out of ink or toner",
    "marker-ink-empty": "Out of ink",
    "marker-toner-empty": "Out of toner",
    "marker-supply-almost-empty": "Ink or toner almost empty",
    "marker-supply-low": "Ink or toner low",
    "marker-supply-missing": "A cartridge is missing",
    "marker-waste-full": "Waste box full",
    "marker-waste-almost-full": "Waste box almost full",
    "opc-near-eol": "Drum almost worn out",
    "opc-life-over": "Drum worn out",
    "paused": "Paused at the device",
    "other": "The device reports a fault",
}
_COLORANT = re.compile(r"[a-z ]*\b(black|cyan|magenta|yellow) (toner|ink)")


def age_of(moment: datetime) -> str:
    """Return how long ago the moment was, like "just now" or "3 hours ago"."""
    is_fresh = timezone.now() - moment < timedelta(minutes=1)
    return "just now" if is_fresh else f"{timesince(moment, timezone.now(), depth=1)} ago"


def sentences(*parts: str) -> str:
    """Join the parts that are not empty, each with a full stop."""
    return " ".join(each.rstrip(".") + "." for each in parts if each)


def reason_in_words(reason: str) -> str:
    """Return an IPP state reason in plain words: "toner-low-warning" becomes "Toner low"."""
    bare = bare_reason(reason)
    if reason == "media-empty-warning":  # The device has paper in another tray.
        return "A paper tray is empty"
    if bare in _WORDS:
        return _WORDS[bare]
    return bare.removeprefix("marker-").replace("media", "paper").replace("-", " ").capitalize()


class DeviceStatus(models.Model):
    """What was last heard from a printer's device. Only `printers.devices.statuses` writes it."""

    class State(models.TextChoices):
        READY = "ready"
        PRINTING = "printing"
        STOPPED = "stopped", "Needs attention"
        OFF = "off", "Not answering"
        UNKNOWN = "unknown", "No status"

    class SuppliesState(models.TextChoices):
        LOW = "low"
        UNKNOWN = "unknown"
        OK = "ok", "OK"

    LOW_PERCENT = 10
    HOLDS_FOR = timedelta(minutes=10)  # An older state or level counts as unknown.

    printer = models.OneToOneField(Printer, models.CASCADE, primary_key=True, related_name="status")
    state = models.CharField("device", max_length=10, choices=State)
    reasons = models.JSONField(default=list)
    message = models.TextField(blank=True)  # The device's own words, for everyone.
    # Why the device cannot be reached or sent jobs. Only staff see this.
    problem = models.TextField(blank=True)
    supplies = models.JSONField(default=list)
    encoded_capabilities = models.BinaryField(default=b"")
    is_low = models.BooleanField("low on supplies", default=False)
    is_accepting = models.BooleanField(default=True)
    is_by_snmp = models.BooleanField(default=False)
    # When a job last could not be sent until staff correct a fault. A job that is taken clears it.
    refused_at = models.DateTimeField(null=True)
    checked_at = models.DateTimeField()
    changed_at = models.DateTimeField(null=True)  # When the state or the reasons last changed.
    # When the supplies were read. They are kept while the device does not report them.
    supplies_at = models.DateTimeField(null=True)

    class Meta:
        verbose_name_plural = "device statuses"

    def __str__(self) -> str:
        return self.get_state_display()

    @staticmethod
    def encode(capabilities: ipp.Attributes) -> bytes:
        return ipp.Message((2, 0), 0, 1, [ipp.Group(GroupTag.PRINTER, capabilities)]).encode()

    @classmethod
    def runs_low(cls, supplies: Iterable[Supply], reasons: Iterable[str]) -> bool:
        """Return whether a supply is low, by its level or by the device's own warning."""
        is_measured = any(p is not None and p <= cls.LOW_PERCENT for _, p in supplies)
        return is_measured or any(LOW_SUPPLY.match(each) for each in reasons)

    @property
    def current_state(self) -> str:
        """Return the state, or "unknown" if nothing has confirmed it lately."""
        is_fresh = self.checked_at > timezone.now() - self.HOLDS_FOR
        return self.state if is_fresh else self.State.UNKNOWN

    @property
    def in_words(self) -> str:
        """Return what the device reports, in words for anyone.

        The reasons come first, because the device's own message may just say "Ready".
        """
        is_off = self.state == self.State.OFF
        reasons = [each for each in self.reasons if not (is_off and each == "offline-report")]
        words = list(dict.fromkeys(map(self._reason_in_words, reasons)))
        if any(NO_SUPPLY.fullmatch(bare_reason(each)) for each in reasons):
            words = [each for each in words if each != _WORDS["marker-supply-low"]]
        if not self.is_accepting and self.state == self.State.STOPPED:
            words.insert(0, "Not accepting jobs")
        if words and self.message and self.message.casefold() not in ", ".join(words).casefold():
            return f"{', '.join(words)} (device message: {self.message})"
        return ", ".join(words) or self.message

    def _reason_in_words(self, reason: str) -> str:
        """Name the toner or ink that has run out, if the device gives it a plain name."""
        if not (NO_SUPPLY.fullmatch(bare_reason(reason)) and "empty" in reason):
            return reason_in_words(reason)
        empty = (name.lower() for name, percent in self.supplies if percent == 0)
        named = " and ".join(filter(_COLORANT.fullmatch, empty))
        return f"Out of {named}" if named else reason_in_words(reason)

    @property
    def detail(self) -> str:
        """Return the problem and what the device reports, for staff."""
        return sentences(self.problem, self.in_words)

    @property
    def supplies_state(self) -> SuppliesState:
        """Answer "Has the device enough toner?" for every page and the API."""
        if self.is_low:
            return self.SuppliesState.LOW
        is_known = has_toner_levels(self.supplies) and not self.has_outdated_supplies
        return self.SuppliesState.OK if is_known else self.SuppliesState.UNKNOWN

    @property
    def supplies_in_words(self) -> str:
        """Return the supplies that explain `supplies_state`, or else the emptiest one."""
        known = [(percent, name) for name, percent in self.supplies if percent is not None]
        low = [f"{name} {percent}%" for percent, name in known if percent <= self.LOW_PERCENT]
        warnings = [reason_in_words(each) for each in self.reasons if LOW_SUPPLY.match(each)]
        if low or warnings:
            return ", ".join(low or warnings)
        if has_toner_levels(self.supplies):
            percent, name = min(known)
            return f"{name} {percent}%"
        unknown = [each.name for each in toners_among(self.supplies) if each.percent is None]
        return f"No level for {', '.join(unknown) or 'toner or ink'}"

    @property
    def low_supplies(self) -> str:
        """Return what is low, with the age of old levels. This is empty if nothing is low."""
        return self.with_supplies_age(self.supplies_in_words) if self.is_low else ""

    def with_supplies_age(self, words: str) -> str:
        age = self.old_supplies_age
        return f"{words} (read {age})" if age else words

    @property
    def supplies_read_at(self) -> datetime:
        return self.supplies_at or self.checked_at

    @property
    def has_outdated_supplies(self) -> bool:
        return bool(self.supplies) and self.supplies_read_at <= timezone.now() - self.HOLDS_FOR

    @property
    def old_supplies_age(self) -> str:
        """Return the age of the supply levels, or nothing if they are from the latest check."""
        read_at = self.supplies_read_at
        is_old = timezone.now() - read_at > timedelta(minutes=2) or read_at < self.checked_at
        return age_of(read_at) if self.supplies and is_old else ""

    @property
    def age(self) -> str:
        return age_of(self.checked_at)

    @property
    def capabilities(self) -> ipp.Attributes:
        """Return the device's attributes. Old levels are left out, as IPP cannot give an age."""
        if not self.encoded_capabilities:
            return {}
        stored = ipp.decode([bytes(self.encoded_capabilities)]).group(GroupTag.PRINTER).attributes
        return without_supplies(stored) if self.has_outdated_supplies else stored


class PrinterEvent(models.Model):
    """A change of a printer's state."""

    KEPT = 500  # The most events that are kept for each printer.
    KEPT_FOR = timedelta(days=90)

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="events")
    at = models.DateTimeField(db_index=True)
    state = models.CharField(max_length=10)  # A `printers.status.State`.
    detail = models.TextField(blank=True)

    class Meta:
        default_permissions = []
        ordering = ["-pk"]

    def __str__(self) -> str:
        return f"{self.state} at {self.at}"
