"""Every change of a job. No other module writes one.

    INCOMING ─► WAITING ◄─► SENDING ─► AT_DEVICE ─► PRINTED
        │          │           │           │
        │          │           ├───────────┼──────► IN_DOUBT   the device may have had it whole
        ├──────────┼───────────┼───────────┼──────► FAILED     it has surely not printed whole
        │          │           └───────────┴─► CANCELING
        └──────────┴───────────────────────────────┴─► CANCELED

Only an IPP device's job is ever AT_DEVICE. A job never returns to SENDING once the device may have
had all of it: Reprint makes a new job.
"""

from enum import Enum, auto
from functools import partial
from typing import Any

from django.db import transaction
from django.db.models import Q, QuerySet
from django.db.models.functions import Now
from django.utils import timezone

from printers.jobs import _documents, _waking
from printers.models import Job
from printers.models.usage import CountedBy
from printers.protocol.ipp import clipped

Stage = Job.Stage


class Event(Enum):
    QUEUE = auto()  # Its document has arrived.
    REROUTE = auto()  # It is to go to another printer or device.
    BEGIN = auto()  # The device has taken the connection.
    RETRY = auto()  # The device cannot have had the whole job.
    HAND_OVER = auto()  # An IPP device has put it into its own queue.
    CONFIRM = auto()
    LOSE_TRACK = auto()
    FAIL = auto()
    EXPIRE = auto()
    CANCEL = auto()  # Someone asks for it.
    STOP = auto()  # The device has canceled it.
    DISCARD = auto()  # Its document is no longer kept.
    NOTE = auto()  # Only its other fields change.


def _each(stages: Any, target: str) -> dict[str, str]:
    return dict.fromkeys(stages, target)


_UNSENT = (Stage.INCOMING, Stage.WAITING)
_UNDER_WAY = (Stage.SENDING, Stage.AT_DEVICE)
_CANCEL_TAKES_EFFECT = _each([Stage.CANCELING], Stage.CANCELED)

# For each event, the stages in which it can happen, and the stage that follows from each.
MOVES: dict[Event, dict[str, str]] = {
    Event.QUEUE: {Stage.INCOMING: Stage.WAITING},
    # The sender breaks off a job that is rerouted while it is being sent.
    Event.REROUTE: {Stage.WAITING: Stage.WAITING, Stage.SENDING: Stage.SENDING},
    Event.BEGIN: {Stage.WAITING: Stage.SENDING},
    Event.RETRY: {Stage.SENDING: Stage.WAITING, **_CANCEL_TAKES_EFFECT},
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
_NO_DOCUMENT = {"document": "", "document_key": b"", "ticket": b""}


def create(job: Job) -> Job:
    """Save a new job, which is INCOMING, WAITING, or empty and so PRINTED."""
    if job.stage == Stage.WAITING:
        job.queued_at = Now()  # The database's clock, on which all machines agree.
        transaction.on_commit(partial(_waking.wake, job.device))
    job.save()
    return job


def move(job: Job, event: Event, only_if: Any = None, **changes: Any) -> bool:
    """Apply an event to the job's row and to `job`. Return whether its stage allowed the event.

    Clients, staff and senders change jobs at the same time. So the row changes only if it is still
    in the stage, and has the document, that `job` shows. Otherwise `job` is read and judged anew.
    """
    if "problem" in changes:
        changes["problem"] = clipped(changes["problem"], 500)
    while True:
        if target := MOVES[event].get(job.stage):
            fields = _effects(job, event, target) | changes
            row = Job.objects.filter(
                only_if or Q(), pk=job.pk, stage=job.stage, document=job.document
            )
            if row.update(stage=target, **fields):
                _follow_up(job, event, target, fields)
                return True
        if not _has_moved_meanwhile(job):
            return False


def pass_on_document(job: Job, heir: Job) -> bool:
    """Save `heir` as a new job with the kept document of `job`, unless that document is gone."""
    with transaction.atomic():
        heir.document, heir.document_key, heir.ticket = job.document, job.document_key, job.ticket
        row = Job.objects.needing_decision().filter(pk=job.pk, document=job.document)
        if not row.update(**_NO_DOCUMENT):
            return False
        create(heir)
        Job.objects.filter(pk=job.pk).update(reprinted_as=heir.pk)
    return True


def reroute_all(jobs: QuerySet[Job], device_key: str) -> None:
    """Apply REROUTE to all that wait. They keep their places in the order of arrival."""
    jobs.filter(stage=Stage.WAITING).update(device=device_key, attempts=0, problem="")


def note_count(job_id: int, **count: Any) -> None:
    """Store the count of a job's document, which may arrive after the job has ended.

    A device's own count stands, but the document's may still tell how many pages are in colour.
    """
    row = Job.objects.filter(pk=job_id, is_being_counted=True)
    if count:
        row.exclude(counted_by=CountedBy.DEVICE).update(**count)
        row.filter(pages=count["pages"], color_pages=None).update(color_pages=count["color_pages"])
    row.update(is_being_counted=False)


def note_usage_recorded(jobs: QuerySet[Job]) -> None:
    jobs.update(is_usage_due=False, is_being_counted=False)


def _effects(job: Job, event: Event, target: str) -> dict[str, Any]:
    effects: dict[str, Any] = {"seen_at": timezone.now()}
    if event == Event.QUEUE:
        effects["queued_at"] = Now()
    if event == Event.BEGIN:
        effects["started_at"] = effects["seen_at"]
    if event == Event.LOSE_TRACK and target == Stage.CANCELED:
        effects["may_still_print"] = True
    if target != job.stage and target not in Job.UNFINISHED:
        effects["is_usage_due"] = True
    if event in (Event.CANCEL, Event.EXPIRE):
        effects["is_open"] = False
    if event in (Event.CANCEL, Event.DISCARD) or target in (Stage.PRINTED, Stage.CANCELED):
        effects |= _NO_DOCUMENT
    return effects


def _follow_up(job: Job, event: Event, target: str, fields: dict[str, Any]) -> None:
    if job.document and fields.get("document") == "":
        transaction.on_commit(partial(_documents.remove_soon, job.document))
    for name, value in fields.items():
        setattr(job, name, value)
    job.enter(target)
    if event in (Event.QUEUE, Event.REROUTE, Event.CANCEL):
        transaction.on_commit(partial(_waking.wake, job.device))


def _has_moved_meanwhile(job: Job) -> bool:
    known = job.stage, job.document
    try:
        job.refresh_from_db(from_queryset=Job.objects.select_related("printer"))
    except Job.DoesNotExist:  # Staff have deleted its printer.
        return False
    return (job.stage, job.document) != known
