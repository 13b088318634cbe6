"""The one answer to "Can this printer print?", for pages, IPP, the API, metrics, alerts and events.

Several states may apply to a printer at once. They come from three places:

    its switches    paused, holding jobs
    its device      what was last heard from it, or "unknown"
    `_CAUSES`       whatever else keeps it from printing, although the device may be ready

The first of them in the order of `State` is the answer, and the others are told beside it.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from datetime import datetime, timedelta
from functools import cache
from typing import NamedTuple, Protocol

from django.db import models
from django.db.models import Count, Exists, F, Max, Min, OuterRef, Q, QuerySet, Subquery
from django.db.models.functions import Cast
from django.utils import timezone

from drivers.archives.windows import Architecture
from printers.driverless.setup import Setup
from printers.models import BuildState, DeviceStatus, Job, Printer, PrinterEvent, WebPnp
from printers.models.device_status import sentences
from printers.protocol.errors import FormatError


class State(models.TextChoices):
    """A printer's states, the worst first. An event stores at most ten characters of a value."""

    PAUSED = "paused"
    HOLDING = "holding", "Holding jobs"
    OFF = "off", "Not answering"
    STOPPED = "stopped", "Needs attention"
    NOT_SET_UP = "not_set_up", "Not set up for printing"
    STUCK = "stuck", "Jobs are stuck"
    UNKNOWN = "unknown", "No status"
    PRINTING = "printing"
    READY = "ready"

    @property
    def tone(self) -> str:
        """Return the style in which pages show this state."""
        if self in GOOD:
            return "good"
        if self in SWITCHES:
            return "warning"
        return "neutral" if self == State.UNKNOWN else "bad"


GOOD = frozenset({State.READY, State.PRINTING})
SWITCHES = frozenset({State.PAUSED, State.HOLDING})
FAULTS = frozenset(each for each in State if each.tone == "bad")
DEVICE_FAULTS = frozenset({State.OFF, State.STOPPED})
# Jobs are known to wait in these states, so they do not count as stuck.
_HALTS = frozenset({State.HOLDING, *DEVICE_FAULTS})

# How long a queue may stand still before its jobs count as stuck. By then a poll has found any
# fault of the device that explains the wait. A device that is printing gets longer, for long jobs.
_STUCK_AFTER = timedelta(minutes=2)
_STUCK_AFTER_WHILE_PRINTING = timedelta(hours=1)

_DEVICE_WORDS = {
    State.OFF: "The device is not answering",
    State.STOPPED: "The device needs attention",
}
_BYPASS = "This printer uses direct printing, so jobs that bypass this server still print."
_BATCH = 500

States = tuple[State, ...]  # All the states that apply to one printer, the worst first.


class PrinterStatus(NamedTuple):
    """A printer's states, with their explanation."""

    states: States
    device: State  # The one of `states` that is the device's own.
    reasons: list[str]  # The device's IPP state reasons, if they are recent.
    report: str  # What anyone may be told beside the state.
    problem: str  # Only for staff, because it may name addresses.
    advice: str  # What staff should do.

    @property
    def state(self) -> State:
        return self.states[0]

    @property
    def detail(self) -> str:
        """Return the problem, the report and the advice together, for staff."""
        return sentences(self.problem, self.report, self.advice)


class _Switches(Protocol):
    """A Printer, or the copy of one that a web process keeps."""

    @property
    def paused(self) -> bool: ...
    @property
    def holds_jobs(self) -> bool: ...


def status_of(printer: Printer) -> PrinterStatus:
    """Return one printer's status. This makes several queries, so lists use `statuses_of`."""
    return statuses_of([printer])[printer.pk]


def statuses_of(printers: Iterable[Printer]) -> dict[int, PrinterStatus]:
    """Return the printers' statuses by ID. Load the printers with `with_device_status`."""
    printers = list(printers)
    causes = causes_of(Printer.objects.filter(pk__in=[each.pk for each in printers]))
    return {each.pk: _status_of_row(each, causes.get(each.pk, ())) for each in printers}


def states_of(printers: QuerySet[Printer]) -> dict[int, States]:
    """Return the printers' states by ID, without words. This is quick for a whole fleet."""
    causes = causes_of(printers)
    is_recent = Q(status__checked_at__gt=timezone.now() - DeviceStatus.HOLDS_FOR)
    device = models.Case(
        models.When(is_recent, then="status__state"), default=models.Value(State.UNKNOWN.value)
    )
    rows = printers.order_by().values_list("pk", "paused", "holds_jobs", device)
    return {pk: _states(*facts, causes.get(pk, ())) for pk, *facts in rows}


def by_state(states: Mapping[int, States]) -> dict[State, list[int]]:
    """Return the IDs of the printers to which each state applies, as the answer or beside it."""
    found: dict[State, list[int]] = {each: [] for each in State}
    for printer_id, own in states.items():
        for state in own:
            found[state].append(printer_id)
    return found


def in_state(states: Mapping[int, States], wanted: Collection[str]) -> Q:
    """Return a filter for those printers in `states` whose state is one of the wanted ones."""
    found = {pk for pk, each in states.items() if each[0] in wanted}
    others = states.keys() - found
    # Django is slow to make SQL from thousands of IDs, so the filter names the smaller group.
    return Q(pk__in=found) if len(found) <= len(others) else ~Q(pk__in=others)


def device_is(*states: str) -> Q:
    """Return a filter for the printers whose devices are in one of these states."""
    oldest = timezone.now() - DeviceStatus.HOLDS_FOR
    found = Q(status__state__in=states, status__checked_at__gt=oldest)
    if State.UNKNOWN in states:
        found |= Q(status=None) | Q(status__checked_at__lte=oldest)
    return found


def status_from(
    printer: _Switches, heard: DeviceStatus | None, causes: States = ()
) -> PrinterStatus:
    """Return the status that follows from these facts. This makes no query."""
    device, reasons, words = State.UNKNOWN, [], ""
    if not heard:
        problem = "The device has not answered yet."
    elif heard.current_state != heard.state:
        problem = "The device has not been checked lately."
    else:
        device, reasons = State(heard.state), heard.reasons
        words, problem = heard.in_words, heard.problem
    states = _states(printer.paused, printer.holds_jobs, device, causes)
    if states[0] != device:
        words = ": ".join(filter(None, [_DEVICE_WORDS.get(device), words]))
        problem = problem if device in DEVICE_FAULTS else ""
    if found := [_CAUSES[each] for each in states if each in _CAUSES]:
        words = sentences(*(each.report for each in found), words)
    advice = sentences(*(each.advice for each in found))
    return PrinterStatus(states, device, reasons, words, problem, advice)


def _status_of_row(printer: Printer, causes: States) -> PrinterStatus:
    status = status_from(printer, getattr(printer, "status", None), causes)
    if printer.direct and status.state in SWITCHES:
        return status._replace(problem=f"{_BYPASS} {status.problem}".strip())
    return status


@cache
def _states(paused: bool, holds_jobs: bool, device: str, causes: States) -> States:
    found = {device, *causes}
    if paused:
        found.add(State.PAUSED)
    if holds_jobs:
        found.add(State.HOLDING)
    if found & _HALTS:
        found.discard(State.STUCK)
    return tuple(each for each in State if each in found)


def _without_download(printers: QuerySet[Printer]) -> QuerySet[Printer]:
    """Return the printers whose build has ended, and has left x64 PCs without a driver."""
    downloads = WebPnp.objects.offered().filter(printer=OuterRef("pk"))
    has_ended = Q(build_state=BuildState.FAILED) | Exists(downloads)
    return printers.filter(~Exists(downloads.filter(architecture=Architecture.AMD64)), has_ended)


def _not_set_up(printers: QuerySet[Printer]) -> list[int]:
    """Return the printers that need a driver, and have none that x64 PCs can get."""
    return needing_a_driver(printers.filter(driver=None) | _without_download(printers))


def needing_a_driver(printers: QuerySet[Printer]) -> list[int]:
    """Return the IDs of the printers that are known not to work for a client without a driver."""

    @cache  # A fleet has few kinds of device, and a `Setup` for each printer would be slow.
    def needs_driver(scheme: str, language: str, traits: str) -> bool:
        alike = Printer(
            device_uri=f"{scheme}://device", language=language, device_traits=json.loads(traits)
        )
        try:
            return Setup.of(alike).needs_driver
        except FormatError:  # The device's state already says that its address is not valid.
            return False

    traits_as_text = Cast("device_traits", models.TextField())
    rows = printers.order_by().values_list("pk", "device_uri", "language", traits_as_text)
    return [pk for pk, uri, *facts in rows if needs_driver(uri.partition("://")[0], *facts)]


class StandingQueue(NamedTuple):
    jobs: int
    since: datetime


def standing_queues(printers: QuerySet[Printer]) -> dict[int, StandingQueue]:
    """Return, by printer ID, the queues in which no job has printed or moved on for too long."""
    # A job that the device holds for a PIN is not stuck.
    is_due = Q(stage__in=[Job.Stage.WAITING, Job.Stage.SENDING])
    due = Job.objects.filter(is_due | Q(stage=Job.Stage.AT_DEVICE, is_held=False))
    due = due.filter(printer__in=printers.values("pk"), printer__holds_jobs=False)
    now = timezone.now()
    queues = due.values_list("printer", "device", "printer__status__state")
    waits = queues.annotate(Count("pk"), first=Min("queued_at"))
    if not (long_waits := list(waits.filter(first__lt=now - _STUCK_AFTER))):
        return {}
    devices = {each[1] for each in long_waits}
    is_flowing = Q(stage=Job.Stage.SENDING, seen_at__gt=F("started_at"))
    moved = Job.objects.filter(Q(stage=Job.Stage.PRINTED) | is_flowing, device__in=devices)
    moved_at = dict(moved.values_list("device").annotate(Max("seen_at")))
    resumed_at = _resumed_at({each[0] for each in long_waits})
    found = {}
    for printer_id, device, state, count, queued_at in long_waits:
        restarts = moved_at.get(device), resumed_at.get(printer_id)
        since = max([queued_at, *filter(None, restarts)])
        limit = _STUCK_AFTER_WHILE_PRINTING if state == State.PRINTING else _STUCK_AFTER
        if now - since > limit:
            found[printer_id] = StandingQueue(count, since)
    return found


def _resumed_at(printer_ids: set[int]) -> dict[int, datetime]:
    """Return when each printer last became able to print, as by a release of its held jobs."""
    events = PrinterEvent.objects.filter(printer__in=printer_ids).order_by()
    halts = events.filter(state__in=_HALTS | SWITCHES)
    last_halt = halts.filter(printer=OuterRef("printer")).order_by("-pk").values("pk")[:1]
    return dict(
        events.filter(pk__gt=Subquery(last_halt)).values_list("printer").annotate(Min("at"))
    )


class _Cause(NamedTuple):
    find: Callable[[QuerySet[Printer]], Iterable[int]]  # Returns the IDs of the printers affected.
    report: str  # For anyone.
    advice: str  # For staff.


# A further cause needs a member of `State` and a row here, and then reaches every interface. If it
# keeps jobs waiting, it also belongs in `_HALTS`.
_CAUSES: Mapping[State, _Cause] = {
    State.NOT_SET_UP: _Cause(
        _not_set_up,
        "This printer is not set up for printing.",
        "Choose a working driver, or the printer language that the device understands.",
    ),
    State.STUCK: _Cause(
        standing_queues,
        "Jobs are waiting, and none has printed for some minutes.",
        "Each job says why it waits.",
    ),
}
CAUSES = tuple(_CAUSES)


def causes_of(printers: QuerySet[Printer]) -> dict[int, States]:
    """Return, by printer ID, the states that neither the switches nor the device's status show."""
    found: dict[int, States] = defaultdict(tuple)
    for state, cause in _CAUSES.items():
        for printer_id in cause.find(printers):
            found[printer_id] += (state,)
    return dict(found)


def explanation_of(cause: State) -> str:
    """Return what one of `CAUSES` means and what to do about it, for staff."""
    return sentences(_CAUSES[cause].report, _CAUSES[cause].advice)


def note_changes(printers: QuerySet[Printer]) -> None:
    """Append an event for each printer whose state is not that of its latest event."""
    known = {each.printer_id: (each.state, each.detail) for each in _latest_events(printers)}
    causes = causes_of(printers)
    events = []
    for printer in printers.select_related("status").defer("status__encoded_capabilities"):
        if heard := getattr(printer, "status", None):
            heard.message = ""  # Devices change it for every page, and whenever they sleep.
        latest = known.get(printer.pk)
        own = causes.get(printer.pk, ())
        if latest and latest[0] in _HALTS | SWITCHES:
            # The time that jobs have waited starts again with the event that ends a halt.
            own = tuple(each for each in own if each != State.STUCK)
        status = _status_of_row(printer, own)
        # Starting or ending a job is no change of state.
        state = State.READY if status.state == State.PRINTING else status.state
        is_news = latest or state != State.UNKNOWN  # A history never starts as "unknown".
        if is_news and (state, status.detail) != latest:
            events.append(
                PrinterEvent(printer=printer, at=timezone.now(), state=state, detail=status.detail)
            )
    PrinterEvent.objects.bulk_create(events, batch_size=_BATCH)


def note_unannounced_changes() -> None:
    """Append events for queues that become stuck or move again, and for failed or mended builds."""
    fleet = Printer.objects.all()
    watched = State.STUCK, State.NOT_SET_UP
    latest = _latest_events(fleet).filter(state__in=watched)
    noted = set(latest.values_list("printer", "state"))
    failed = _without_download(fleet).values_list("pk", flat=True)
    if not (concerned := {*(pk for pk, _ in noted), *standing_queues(fleet), *failed}):
        return
    states = states_of(fleet.filter(pk__in=concerned))
    now = {(pk, each[0]) for pk, each in states.items() if each[0] in watched}
    if changed := {pk for pk, _ in now ^ noted}:
        note_changes(fleet.filter(pk__in=changed))


def _latest_events(printers: QuerySet[Printer]) -> QuerySet[PrinterEvent]:
    newest = PrinterEvent.objects.filter(printer=OuterRef("pk")).order_by("-pk").values("pk")[:1]
    keys = printers.order_by().annotate(event=Subquery(newest)).values("event")
    return PrinterEvent.objects.filter(pk__in=keys)
