"""The one answer to "Is this printer ready?", and the same question as a database filter."""

from typing import NamedTuple, Protocol

from django.db import models
from django.db.models import Q
from django.utils import timezone

from printers.models import DeviceStatus, Printer


class State(models.TextChoices):
    READY = "ready"
    PRINTING = "printing"
    STOPPED = "stopped", "Needs attention"
    OFF = "off", "Not answering"
    PAUSED = "paused"
    HOLDING = "holding", "Holding jobs"
    UNKNOWN = "unknown", "No status"

    @property
    def tone(self) -> str:
        """Return the style in which the admin shows this state."""
        if self in (State.READY, State.PRINTING):
            return "good"
        if self in (State.STOPPED, State.OFF):
            return "bad"
        return "neutral" if self == State.UNKNOWN else "warning"


class Verdict(NamedTuple):
    """A printer's state, with its explanation."""

    state: State
    report: str = ""  # What anyone may be told beside the state.
    problem: str = ""  # Only for staff, because it may name addresses.

    @property
    def detail(self) -> str:
        """Return the report and the problem together, for staff."""
        parts = (each.rstrip(".") + "." for each in (self.problem, self.report) if each)
        return " ".join(parts)


class _Switches(Protocol):
    """A Printer, or the copy of one that a web process keeps."""

    @property
    def paused(self) -> bool: ...
    @property
    def holds_jobs(self) -> bool: ...


def state_of(printer: Printer) -> Verdict:
    """Return the printer's state. This makes a query, unless `status` was selected with it."""
    verdict = verdict_on(printer, getattr(printer, "status", None))
    if printer.direct and verdict.state in (State.PAUSED, State.HOLDING):
        bypass = "This printer uses direct printing, so jobs that bypass this server still print."
        return verdict._replace(problem=f"{bypass} {verdict.problem}".strip())
    return verdict


def verdict_on(printer: _Switches, status: DeviceStatus | None) -> Verdict:
    """Return the state of a printer with this status. "Paused" and "holding" come first."""
    device = _of_device(status)
    if not (printer.paused or printer.holds_jobs):
        return device
    faults = {State.OFF: "The device is not answering", State.STOPPED: "The device needs attention"}
    report = ": ".join(filter(None, [faults.get(device.state), device.report]))
    problem = device.problem if device.state in faults else ""
    return Verdict(State.PAUSED if printer.paused else State.HOLDING, report, problem)


def _of_device(status: DeviceStatus | None) -> Verdict:
    if not status:
        return Verdict(State.UNKNOWN, problem="The device has not answered yet.")
    if status.current_state != status.state:
        return Verdict(State.UNKNOWN, problem="The device has not been checked lately.")
    return Verdict(State(status.state), status.in_words, status.problem)


def state_is(*states: str) -> Q:
    """Return a filter for the printers to which `state_of` gives one of these states."""
    found = Q(paused=False, holds_jobs=False) & device_is(*states)
    if State.PAUSED in states:
        found |= Q(paused=True)
    if State.HOLDING in states:
        found |= Q(paused=False, holds_jobs=True)
    return found


def device_is(*states: str) -> Q:
    """Return a filter for the printers whose devices are in one of these states, paused or not."""
    oldest = timezone.now() - DeviceStatus.HOLDS_FOR
    found = Q(status__state__in=states, status__checked_at__gt=oldest)
    if State.UNKNOWN in states:
        found |= Q(status=None) | Q(status__checked_at__lte=oldest)
    return found
