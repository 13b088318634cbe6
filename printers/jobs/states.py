"""The stages of a job, and the events that take a job from one to the next.

    INCOMING ─► WAITING ◄─► SENDING ─► AT_DEVICE ─► PRINTED
        │          │           │           │
        │          │           ├───────────┼──────► IN_DOUBT   the job may have printed
        ├──────────┼───────────┼───────────┼──────► FAILED     the job did not print in full
        │          │           └───────────┴─► CANCELING
        └──────────┴───────────────────────────────┴─► CANCELED

Only an IPP device's job is ever AT_DEVICE. A job never returns to SENDING once the device may have
received all of it, as it could then print twice, unless the device has cancelled the job so that
staff can move it. Reprint makes a new job.
"""

from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

from django.utils import timezone

from printers.models import Job

Stage = Job.Stage


class Event(Enum):
    REOPEN = auto()  # The client sends again a document that was put off.
    QUEUE = auto()  # The job's document has arrived.
    REROUTE = auto()  # The job is to go to another printer or device.
    BEGIN = auto()  # The device has accepted the connection.
    RETRY = auto()  # The send ended before the device can have received the whole job.
    RECALL = auto()  # An IPP device has cancelled the job, so that it can go to another printer.
    HAND_OVER = auto()  # An IPP device has put the job into its own queue.
    CONFIRM = auto()  # The job has printed.
    LOSE_TRACK = auto()  # Nobody can tell whether the job has printed.
    FAIL = auto()  # The job cannot be printed.
    EXPIRE = auto()  # The job has waited too long, or its document is refused.
    CANCEL = auto()  # A user or staff ask to cancel the job.
    STOP = auto()  # The device has cancelled the job.
    DISCARD = auto()  # The document that was kept for a reprint is deleted.
    NOTE = auto()  # Other fields change, and the stage stays.


def _each(stages: Any, target: str) -> dict[str, str]:
    return dict.fromkeys(stages, target)


_UNSENT = (Stage.INCOMING, Stage.WAITING)
_UNDER_WAY = (Stage.SENDING, Stage.AT_DEVICE)
_CANCEL_TAKES_EFFECT = _each([Stage.CANCELING], Stage.CANCELED)

# For each event, the stages in which it can happen, and the stage that follows from each.
MOVES: dict[Event, dict[str, str]] = {
    Event.REOPEN: {Stage.FAILED: Stage.INCOMING},
    Event.QUEUE: {Stage.INCOMING: Stage.WAITING},
    # A job that is under way stays on its printer until its sender has taken it back.
    Event.REROUTE: {stage: stage for stage in (Stage.WAITING, *_UNDER_WAY)},
    Event.BEGIN: {Stage.WAITING: Stage.SENDING},
    Event.RETRY: {Stage.SENDING: Stage.WAITING, **_CANCEL_TAKES_EFFECT},
    Event.RECALL: {Stage.AT_DEVICE: Stage.WAITING, **_CANCEL_TAKES_EFFECT},
    Event.HAND_OVER: {Stage.SENDING: Stage.AT_DEVICE, Stage.CANCELING: Stage.CANCELING},
    # An empty job is done as soon as it has arrived, and a slow device may confirm late.
    Event.CONFIRM: _each([Stage.INCOMING, *Job.STARTED, Stage.IN_DOUBT], Stage.PRINTED),
    Event.LOSE_TRACK: _each(_UNDER_WAY, Stage.IN_DOUBT) | _CANCEL_TAKES_EFFECT,
    Event.FAIL: _each([Stage.WAITING, *_UNDER_WAY], Stage.FAILED) | _CANCEL_TAKES_EFFECT,
    Event.EXPIRE: _each(_UNSENT, Stage.FAILED),
    Event.CANCEL: _each(_UNSENT, Stage.CANCELED) | _each(_UNDER_WAY, Stage.CANCELING),
    Event.STOP: _each(Job.STARTED, Stage.CANCELED),
    Event.DISCARD: {Stage.IN_DOUBT: Stage.IN_DOUBT, Stage.FAILED: Stage.FAILED},
    Event.NOTE: {stage: stage for stage in Stage.values},
}
NO_DOCUMENT = {"document": "", "document_key": b"", "ticket": b""}


class Outcome(NamedTuple):
    """What has become of a job at its device. Without an event, the job stays as it is."""

    event: Event | None = None
    problem: str = ""
    changes: Mapping[str, Any] = {}  # Further fields of the job.


def effects(stage: str, event: Event, target: str) -> dict[str, Any]:
    """Return the fields that change when this event takes a job from `stage` to `target`."""
    now = timezone.now()
    fields: dict[str, Any] = {"stage": target, "seen_at": now}
    if event in (Event.QUEUE, Event.REROUTE):
        fields["queued_at"] = now
    if event == Event.BEGIN:
        fields["started_at"] = now
    if event == Event.LOSE_TRACK and target == Stage.CANCELED:
        fields["may_still_print"] = True
    if stage in Job.STARTED and target not in Job.STARTED:
        fields |= {"is_held": False, "device_job_identity": None}
    if event == Event.RECALL:
        fields["device_job"] = None
    has_ended = target != stage and target not in Job.UNFINISHED
    if has_ended:
        fields["is_usage_due"] = True
    if has_ended or event == Event.CANCEL:
        fields["moving_to"] = None
    if event in (Event.CANCEL, Event.EXPIRE):
        fields["is_open"] = False
    if event in (Event.CANCEL, Event.DISCARD) or target in (Stage.PRINTED, Stage.CANCELED):
        fields |= NO_DOCUMENT
    return fields
