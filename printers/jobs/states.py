"""The state machine of a job. No other module writes a Job row.

    INCOMING ─► WAITING ◄─► SENDING ─► AT_DEVICE ─► PRINTED
        │          │           │           │
        │          │           ├───────────┼──────► IN_DOUBT   the job may have printed
        ├──────────┼───────────┼───────────┼──────► FAILED     the job did not print in full
        │          │           └───────────┴─► CANCELING
        └──────────┴───────────────────────────────┴─► CANCELED

Only an IPP device's job is ever AT_DEVICE. A job never returns to SENDING once the device may have
received all of it, as it could then print twice. Reprint makes a new job.
"""

from enum import Enum, auto
from functools import partial
from typing import Any

from django.db import transaction
from django.db.models import Q, QuerySet
from django.db.models.functions import Now
from django.utils import timezone

from printers.jobs import documents, waking
from printers.models import Job
from printers.models.usage import CountedBy
from printers.protocol.ipp import clipped

Stage = Job.Stage


class Event(Enum):
    QUEUE = auto()  # The job's document has arrived.
    REROUTE = auto()  # The job is to go to another printer or device.
    BEGIN = auto()  # The device has accepted the connection.
    RETRY = auto()  # The send ended before the device can have received the whole job.
    HAND_OVER = auto()  # An IPP device has put the job into its own queue.
    CONFIRM = auto()  # The job has printed.
    LOSE_TRACK = auto()  # Nobody can tell whether the job has printed.
    FAIL = auto()  # The job cannot be printed.
    EXPIRE = auto()  # The job has waited too long for its document or its device.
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
    Event.QUEUE: {Stage.INCOMING: Stage.WAITING},
    # If a job is rerouted while it is being sent, the sender interrupts the send.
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
    """Save a new job. Its stage is INCOMING or WAITING, or PRINTED if its document is empty."""
    if job.stage == Stage.WAITING:
        job.queued_at = Now()  # The database's clock, on which all machines agree.
        transaction.on_commit(partial(waking.wake, job.device))
    job.save()
    return job


def move(job: Job, event: Event, only_if: Any = None, **changes: Any) -> bool:
    """Apply an event to the job's row and to `job`. Return whether the event was allowed.

    Clients, staff and senders can change one job at the same time. So the row is updated only if it
    still has the stage and the document that `job` has. If one of them got there first, `job` is
    reloaded and the event is tried again. `only_if` is a further condition on the row.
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
        if not _reload_and_compare(job):
            return False


def transfer_document(job: Job, reprint: Job) -> bool:
    """Save `reprint` as a new job that takes over the document of `job`.

    Return False if the document is gone, as when other staff have reprinted or dismissed `job`.
    """
    with transaction.atomic():
        reprint.document = job.document
        reprint.document_key = job.document_key
        reprint.ticket = job.ticket
        row = Job.objects.needing_decision().filter(pk=job.pk, document=job.document)
        if not row.update(**_NO_DOCUMENT):
            return False
        create(reprint)
        Job.objects.filter(pk=job.pk).update(reprinted_as=reprint.pk)
    return True


def reroute_all(jobs: QuerySet[Job], device_key: str) -> None:
    """Move the waiting ones of these jobs to another device. They keep their order of arrival."""
    jobs.filter(stage=Stage.WAITING).update(device=device_key, attempts=0, problem="")


def note_preparing(job_id: int) -> None:
    """Show that a waiting job is being converted. An earlier attempt's problem is not replaced."""
    row = Job.objects.filter(pk=job_id, stage=Stage.WAITING, problem="")
    row.update(problem=Job.BEING_PREPARED)


def clear_preparing(job_id: int) -> None:
    Job.objects.filter(pk=job_id, problem=Job.BEING_PREPARED).update(problem="")


def note_count(job_id: int, **count: Any) -> None:
    """Store the page count of a job's document, which may arrive after the job has ended.

    A count that the device has reported is kept. If the two counts agree, the document's count
    still supplies the number of colour pages.
    """
    row = Job.objects.filter(pk=job_id, is_being_counted=True)
    if count:
        row.exclude(counted_by=CountedBy.DEVICE).update(**count)
        row.filter(pages=count["pages"], color_pages=None).update(color_pages=count["color_pages"])
    row.update(is_being_counted=False)


def note_usage_recorded(jobs: QuerySet[Job]) -> None:
    jobs.update(is_usage_due=False, is_being_counted=False)


def _effects(job: Job, event: Event, target: str) -> dict[str, Any]:
    """Return the fields, besides the stage, that change with this event."""
    effects: dict[str, Any] = {"seen_at": timezone.now()}
    if event in (Event.QUEUE, Event.REROUTE):  # A moved job joins the end of its new queue.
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
    """Copy a saved change to `job`. After the commit, delete its document or wake a sender.

    Each of the two happens only if the change calls for it.
    """
    if job.document and fields.get("document") == "":
        transaction.on_commit(partial(documents.remove_soon, job.document))
    for name, value in fields.items():
        setattr(job, name, value)
    job.enter(target)
    if event in (Event.QUEUE, Event.REROUTE, Event.CANCEL):
        transaction.on_commit(partial(waking.wake, job.device))


def _reload_and_compare(job: Job) -> bool:
    """Reload `job`, and return whether another writer has changed its stage or its document."""
    before = job.stage, job.document
    try:
        job.refresh_from_db(from_queryset=Job.objects.select_related("printer"))
    except Job.DoesNotExist:  # Staff have deleted the job's printer.
        return False
    return (job.stage, job.document) != before
