"""The queue's reads and writes in the database. Nothing else writes a Job row.

The statements that run for every job are written out, because building one with the ORM takes ten
times as long as running it, and would do so under SQLite's write lock.
"""

import logging
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta
from functools import cache, partial
from typing import Any, NamedTuple
from uuid import UUID

from django.db import connection, transaction
from django.db.models import Count, F, Max, Q, QuerySet, Sum
from django.utils import timezone

from printers.devices.device import Device
from printers.jobs import documents
from printers.jobs.states import MOVES, NO_DOCUMENT, Event, Stage, effects
from printers.models import Job, OutputDevice, Printer, Sender
from printers.models.job import JobQuerySet
from printers.models.usage import CountedBy
from printers.protocol.ipp import IppError, clipped
from printers.protocol.ipp.codes import Status
from printers.runtime import waking
from printers.runtime.clock import lately

logger = logging.getLogger(__name__)

_FIELDS: dict[str, Any] = {field.attname: field for field in Job._meta.concrete_fields}
_INSERTED = [name for name in _FIELDS if name not in ("id", "urgency", "turn")]
_NOT_PLAIN = (datetime, dict)
_NEXT_TURN = "(SELECT COALESCE(MAX(turn), 0) + 1 FROM printers_job)"
# A missing printer must not be left to the foreign key, which would fail a whole shared commit.
_INSERT = f"""
    INSERT INTO printers_job ({", ".join(f'"{name}"' for name in _INSERTED)}, turn)
    SELECT {", ".join(["%s"] * len(_INSERTED))}, {_NEXT_TURN} FROM printers_printer WHERE id = %s
"""
_NEXT = """
    SELECT job.*, printer.revision AS printer_revision FROM printers_job AS job
    JOIN printers_printer AS printer ON printer.id = job.printer_id
    WHERE job.stage = 'waiting' AND job.device = %s AND NOT printer.holds_jobs {}
    ORDER BY job.turn, job.id LIMIT %s
"""
_MAY_BEGIN = """
    AND printer_id = %s AND device = %s AND turn = %s
    AND EXISTS (SELECT 1 FROM printers_outputdevice WHERE "key" = %s AND sender_id = %s)
    AND EXISTS (SELECT 1 FROM printers_printer WHERE id = %s AND revision = %s AND NOT holds_jobs)
"""
_WAKING_EVENTS = (Event.QUEUE, Event.REROUTE, Event.CANCEL)
_HEARTBEATS_MISSED = 5
_RESTORED = (
    "The database was restored from a backup, and this job may have printed since the backup was "
    "made. Ask its owner."
)


def create(job: Job) -> None:
    """Save a new job, at the end of its queue."""
    job.created_at = job.seen_at = timezone.now()
    if job.stage == Stage.WAITING:
        job.queued_at = job.created_at
        transaction.on_commit(partial(waking.wake, job.device))
    with connection.cursor() as cursor:
        values = _adapted({name: getattr(job, name) for name in _INSERTED}, cursor.db)
        is_sqlite = cursor.db.vendor == "sqlite"
        cursor.execute(
            _INSERT if is_sqlite else f"{_INSERT} RETURNING id", [*values, job.printer_id]
        )
        if not cursor.rowcount:
            raise IppError(Status.NOT_FOUND, "The printer has just been deleted.")
        job.pk = cursor.lastrowid if is_sqlite else cursor.fetchone()[0]
    job._state.adding = False


def move(job: Job, event: Event, **changes: Any) -> bool:
    """Apply an event to the job's row and to `job`. Return whether the event was allowed.

    Clients, staff and senders can change one job at the same time. So the row is updated only if it
    still has the stage and the document that `job` has. If one of them got there first, `job` is
    reloaded and the event is tried again.
    """
    # A job that staff have just moved must not fail for a reason of its former printer.
    only_if = (" AND printer_id = %s", [job.printer_id]) if event == Event.FAIL else ("", [])
    while not _try_move(job, event, changes, *only_if):
        before = job.stage, job.document
        if not reload(job) or (job.stage, job.document) == before:
            return False
    if event in (Event.RETRY, Event.RECALL) and job.stage == Stage.WAITING:
        _complete_move(job)
    return True


def begin(job: Job, sender_id: UUID, revision: int) -> bool:
    """Mark a waiting job as being sent, and return True, unless anything about it has changed.

    The job must be where it was read, this sender must still have the device, and the printer must
    still have the revision for which the job was checked.
    """
    sender = Sender._meta.pk.get_db_prep_value(sender_id, connection)
    unchanged = job.printer_id, job.device, job.turn, job.device, sender, job.printer_id, revision
    return _try_move(job, Event.BEGIN, {"problem": ""}, _MAY_BEGIN, unchanged)


def _try_move(
    job: Job, event: Event, changes: dict[str, Any], only_if: str = "", given: Sequence[Any] = ()
) -> bool:
    if not (target := MOVES[event].get(job.stage)):
        return False
    fields = effects(job.stage, event, target) | changes
    if fields.get("problem"):
        fields["problem"] = clipped(fields["problem"], 500)
    statement = _update_of(tuple(fields), joins_end=event in (Event.QUEUE, Event.REROUTE))
    with connection.cursor() as cursor:
        values = _adapted(fields, cursor.db)
        cursor.execute(statement + only_if, [*values, job.pk, job.stage, job.document, *given])
        if not cursor.rowcount:
            return False
    if job.document and fields.get("document") == "":
        transaction.on_commit(partial(documents.remove_soon, job.document))
    if event in _WAKING_EVENTS:
        for device_key in {job.device, fields.get("device", job.device)}:
            transaction.on_commit(partial(waking.wake, device_key))
    for name, value in fields.items():
        setattr(job, name, value)
    return True


def _adapted(fields: dict[str, Any], database: Any) -> list[Any]:
    """Return the values as the database takes them. Only times and JSON need a change."""
    return [
        _FIELDS[name].get_db_prep_save(each, database) if isinstance(each, _NOT_PLAIN) else each
        for name, each in fields.items()
    ]


@cache
def _update_of(names: tuple[str, ...], *, joins_end: bool) -> str:
    columns = ", ".join(f'"{name}" = %s' for name in names)
    turn = f", turn = {_NEXT_TURN}" if joins_end else ""
    return f"UPDATE printers_job SET {columns}{turn} WHERE id = %s AND stage = %s AND document = %s"


def reload(job: Job, *, locking: bool = False) -> bool:
    """Read the job again. Return False if it is gone, as after the deletion of its printer.

    With `locking`, nobody else can change the job until the transaction ends.
    """
    rows = Job.objects.select_for_update() if locking else Job.objects.all()
    row = rows.filter(pk=job.pk).values().first()
    vars(job).update(row or {})
    return bool(row)


def locked(jobs: QuerySet[Job]) -> list[Job]:
    """Return these jobs, which nobody else can change until the transaction ends."""
    return list(Job.objects.filter(pk__in=jobs.values("pk")).select_for_update().order_by("pk"))


def with_further_documents(numbers: Collection[int]) -> QuerySet[Job]:
    """Return these jobs, and the unfinished jobs that were made for their further documents."""
    return Job.objects.filter(Q(pk__in=numbers) | Q(part_of__in=numbers, stage__in=Job.UNFINISHED))


def cancel(job: Job) -> bool:
    """Cancel a job, or else close it if it is open. Return whether either happened."""
    return move(job, Event.CANCEL, problem="") or (
        job.is_open and move(job, Event.NOTE, is_open=False)
    )


def call_off(job_id: int, problem: str) -> None:
    """Cancel a job, unless it has already begun."""
    for job in locked(Job.objects.filter(pk=job_id, stage=Stage.WAITING)):
        move(job, Event.CANCEL, problem=problem)


def place_on(job: Job, printer_id: int, device: Device) -> dict[str, Any]:
    """Return the fields with which a waiting job is on another printer."""
    return {
        "printer_id": printer_id,
        "moved_from": job.moved_from or job.printer_id,
        "device": device.key,
        "attempts": 0,
    }


def _complete_move(job: Job) -> None:
    """Give a job that has been taken back to the printer to which staff have moved it, if any."""
    row = Job.objects.filter(pk=job.pk, moving_to__isnull=False)
    if not (target_id := row.values_list("moving_to", flat=True).first()):
        return
    fields: dict[str, Any] = {"moving_to": None}
    target = Printer.objects.filter(pk=target_id).first()
    if device := target and Device.of_valid(target):
        # The job was found fit for this device when staff moved it.
        fields |= place_on(job, target_id, device) | {"made_for": device.uri.output_key}
        transaction.on_commit(partial(waking.wake, device.key))
    row.update(**fields)
    reload(job)


def transfer_document(job: Job, reprint: Job) -> None:
    """Save `reprint` as a new job that takes over the document of `job`, which is locked."""
    for name in NO_DOCUMENT:
        setattr(reprint, name, getattr(job, name))
    create(reprint)
    Job.objects.filter(pk=job.pk).update(reprinted_as=reprint.pk, **NO_DOCUMENT)


def reroute(printer_id: int, device_key: str) -> None:
    """Put a printer's waiting jobs into the queue of its new device. They keep their turns."""
    waiting = Job.objects.filter(printer=printer_id, stage=Stage.WAITING)
    waiting.exclude(device=device_key).update(device=device_key, attempts=0, problem="")


def forget_device(address_key: str) -> None:
    """Make the jobs for this address count as made for another device than the one now there."""
    Job.objects.unsettled().filter(made_for=address_key).update(made_for="")


def doubt_restored(still_waiting: Collection[int], stored: Collection[str]) -> None:
    """Leave it to staff to decide about each restored job that may have been sent since."""
    Sender.objects.all().delete()  # The backup's senders would keep their devices for a while.
    count = 0
    for pk, stage, document in Job.objects.unsettled().values_list("pk", "stage", "document"):
        job = Job.objects.filter(pk=pk)
        is_unsent = pk in still_waiting and stage not in Job.STARTED and document in stored
        if stage in Job.UNFINISHED and not is_unsent:
            in_doubt = effects(stage, Event.LOSE_TRACK, Stage.IN_DOUBT)
            count += job.update(**in_doubt, problem=_RESTORED, is_open=False)
        if document not in stored:
            job.update(**NO_DOCUMENT)
    if count:
        logger.warning(
            "The database was restored. Jobs that were unfinished in the backup, and are now "
            'listed as "May not have printed": %d',
            count,
        )


def note_progress(job_id: int) -> None:
    Job.objects.filter(pk=job_id, stage=Stage.SENDING).update(seen_at=timezone.now())


def note_preparing(job_id: int, is_preparing: bool) -> None:
    """Show whether a waiting job is being converted. An earlier attempt's problem stays."""
    row = Job.objects.filter(pk=job_id)
    if is_preparing:
        row.filter(stage=Stage.WAITING, problem="").update(problem=Job.BEING_PREPARED)
    else:
        row.filter(problem=Job.BEING_PREPARED).update(problem="")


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


def note_usage_recorded(numbers: Iterable[int]) -> None:
    Job.objects.filter(pk__in=numbers).update(is_usage_due=False, is_being_counted=False)


def room_taken(jobs: JobQuerySet) -> tuple[int, int]:
    """Return the number and the size of those of the jobs that are unfinished or reprintable."""
    taken = jobs.unsettled().aggregate(jobs=Count("pk"), size=Sum("size", default=0))
    return taken["jobs"], taken["size"]


def next_jobs(device_key: str, skipped_printers: Collection[int], most: int) -> list[Job]:
    """Return the jobs whose turn it is at a device. Each has its `printer_revision`."""
    statement = _NEXT.format("AND printer.id <> %s " * len(skipped_printers))
    return list(Job.objects.raw(statement, [device_key, *skipped_printers, most]))


def started_jobs(device_key: str) -> list[Job]:
    return list(Job.objects.filter(device=device_key, stage__in=Job.STARTED).order_by("turn", "pk"))


class Standing(NamedTuple):
    """What decides whether an attempt should go on."""

    stage: str
    printer_id: int
    moving_to: int | None
    device_uri: str
    is_printer_holding: bool


def standing_of(job_id: int) -> Standing | None:
    columns = "stage", "printer", "moving_to", "printer__device_uri", "printer__holds_jobs"
    row = Job.objects.filter(pk=job_id).values_list(*columns).first()
    return Standing(*row) if row else None


def queues() -> list[tuple[str, str, int, int, int]]:
    """Return the stage, device and printer of each group of jobs, and two marks of its contents.

    The marks change when a job joins or leaves the group, or when staff move one that is under way.
    """
    groups = Job.objects.values_list("stage", "device", "printer")
    waiting = groups.filter(stage=Stage.WAITING).annotate(Count("pk"), Max("pk"))
    started = groups.filter(stage__in=Job.STARTED).annotate(Sum("pk"), Max("turn"))
    return [*waiting, *started]


@transaction.atomic
def claim(device_key: str, sender_id: UUID) -> OutputDevice | None:
    """Lock the device for this sender and return it. Return None if another sender has it."""
    Sender.objects.get_or_create(pk=sender_id, defaults={"seen_at": timezone.now()})
    device, _ = OutputDevice.objects.get_or_create(key=device_key)
    available = OutputDevice.objects.filter(Q(sender=None) | Q(sender=sender_id), key=device_key)
    return device if available.update(sender=sender_id) else None


def claimed(device_key: str, sender_id: UUID) -> QuerySet[OutputDevice]:
    """Return a query that finds the device only while this sender has it.

    A sender loses its devices when another sender takes it for dead.
    """
    return OutputDevice.objects.filter(key=device_key, sender=sender_id)


def claimed_by_others(sender_id: UUID) -> set[str]:
    others = OutputDevice.objects.filter(sender__isnull=False).exclude(sender=sender_id)
    return set(others.values_list("key", flat=True))


def unregister(sender_id: UUID) -> None:
    """Delete the sender's row, which frees all of its devices."""
    Sender.objects.filter(pk=sender_id).delete()


def is_any_sender_alive() -> bool:
    return Sender.objects.filter(seen_at__range=lately(timedelta(minutes=1))).exists()


class Heartbeat:
    """Shows that one sender is alive, and frees the devices of senders that have died.

    Another sender counts as dead once its heartbeat count has not changed during several of this
    sender's heartbeats. While the database is locked or down, this sender's heartbeats fail too, so
    an outage makes no sender look dead.
    """

    def __init__(self, sender_id: UUID) -> None:
        self._sender_id = sender_id
        # For each other sender and its heartbeat count, how often that count was seen unchanged.
        self._missed: dict[tuple[UUID, int], int] = {}

    @transaction.atomic
    def beat(self) -> None:
        own = Sender.objects.filter(pk=self._sender_id)
        own.update(heartbeats=F("heartbeats") + 1, seen_at=timezone.now())
        others = Sender.objects.exclude(pk=self._sender_id).values_list("pk", "heartbeats")
        self._missed = {seen: self._missed.get(seen, -1) + 1 for seen in others}
        for (other, heartbeats), missed in self._missed.items():
            if missed >= _HEARTBEATS_MISSED:
                Sender.objects.filter(pk=other, heartbeats=heartbeats).delete()
