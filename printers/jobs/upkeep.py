"""Looks after the queue in the background: usage, time limits, leftovers and its health."""

import time
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import Count, Q, QuerySet
from django.utils import timezone

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.jobs import counting, documents, store
from printers.jobs.accepting import COMMIT_SECONDS
from printers.jobs.documents import Draft
from printers.jobs.states import NO_DOCUMENT, Event, Stage
from printers.models import Job, OutputDevice, Printer, Sender
from printers.people.addresses import jobs_that_show_sharing
from printers.persistence import mark
from printers.protocol.device.uri import key_of
from printers.protocol.ipp.printer import OPEN_JOB_SECONDS
from printers.runtime.database import in_database, write_in_database
from printers.runtime.storage_probe import StorageProbe
from printers.runtime.threads import in_thread
from printers.usage import recording

_USAGE_BATCH = 500


def record_usage(of_deleted: Printer | None = None) -> None:
    """Write the usage rows that are due.

    With `of_deleted`, write the rows of that printer, which is being deleted, without waiting for
    page counts that are still running.
    """
    if of_deleted:
        for job in Job.objects.filter(printer=of_deleted, stage__in=Job.STARTED):
            store.move(job, Event.LOSE_TRACK)  # Its device may still print it.
    due = Job.objects.filter(is_usage_due=True, printer=of_deleted) if of_deleted else _due()
    while due.exists():
        with transaction.atomic():
            # Lock the jobs against a late confirmation, and against another server's batch.
            rows = due.select_for_update(of=["self"]).select_related("printer").order_by("pk")
            jobs = list(rows.only(*recording.JOB_FIELDS)[:_USAGE_BATCH])
            recording.record_jobs(jobs)
            store.note_usage_recorded([job.pk for job in jobs])


async def record_usage_if_any() -> None:
    """Write the due rows. Read first, so that an idle server never takes the write lock."""
    if await in_database(_due().exists):
        await write_in_database(record_usage)


def _due() -> QuerySet[Job]:
    # A page count that has not arrived by this time was lost when its sender died.
    overdue = timezone.now() - timedelta(seconds=2 * counting.LONGEST_SECONDS)
    return Job.objects.filter(Q(is_being_counted=False) | Q(seen_at__lt=overdue), is_usage_due=True)


KEPT_FOR_REPRINT = timedelta(days=1)
_ORPHAN_SECONDS = 2 * COMMIT_SECONDS  # How long a stored document may be without a Job row.
_BATCH = 200


def _overdue() -> list[tuple[Q, Event, dict[str, Any]]]:
    """Return a filter for each kind of overdue job, with the event and the changes to apply."""
    now = timezone.now()
    hours = settings.MAX_WAIT_HOURS
    is_stale = Q(seen_at__lt=now - timedelta(seconds=OPEN_JOB_SECONDS))
    is_kept = Q(stage__in=[Stage.IN_DOUBT, Stage.FAILED]) & ~Q(document="")
    never_came = {"problem": "The PC started the job, but never sent the document.", **NO_DOCUMENT}
    too_old = {"problem": f"The job could not be sent to the device within {hours} hours."}
    return [
        (is_stale & Q(stage=Stage.INCOMING), Event.EXPIRE, never_came),
        (is_stale & Q(is_open=True), Event.NOTE, {"is_open": False}),
        (Q(stage=Stage.WAITING, queued_at__lt=now - timedelta(hours=hours)), Event.EXPIRE, too_old),
        (is_stale & Q(stage=Stage.FAILED, is_deferred=True) & ~Q(ticket=b""), Event.DISCARD, {}),
        (is_kept & Q(seen_at__lt=now - KEPT_FOR_REPRINT), Event.DISCARD, {}),
    ]


def end_overdue_jobs() -> None:
    for condition, event, changes in _overdue():
        with transaction.atomic():
            for job in Job.objects.filter(condition).select_for_update().order_by("pk")[:_BATCH]:
                store.move(job, event, **changes)


async def end_overdue_jobs_if_any() -> None:
    """End overdue jobs. Read first, so that an idle server never takes the write lock."""
    if await in_database(lambda: any(Job.objects.filter(q).exists() for q, _, _ in _overdue())):
        await write_in_database(end_overdue_jobs)


def forget_old_jobs() -> None:
    """Delete old jobs from the history, except those that are unfinished or can be reprinted."""
    settled = Job.objects.settled().filter(is_open=False, is_usage_due=False)
    old = settled.filter(seen_at__lt=timezone.now() - Job.KEPT_FOR)
    if old.exists():
        old.delete()
    crowded = settled.values_list("printer").annotate(count=Count("pk")).filter(count__gt=Job.KEPT)
    telling = jobs_that_show_sharing() if crowded else set()
    for printer_id, _ in crowded:
        own = settled.filter(printer=printer_id)
        # Keep the jobs that ended last, so a client can still ask about one that waited long.
        newest = own.order_by("-seen_at", "-pk").values("pk")[: Job.KEPT]
        own.exclude(pk__in=newest).exclude(pk__in=telling).delete()


def tidy() -> None:
    """End overdue jobs, record usage, and delete old jobs, uploads, senders and devices."""
    end_overdue_jobs()
    record_usage()
    forget_old_jobs()
    yesterday = timezone.now() - timedelta(days=1)
    object_store().discard_unfinished(documents.FOLDER, yesterday)
    if (gone := Sender.objects.filter(seen_at__lt=yesterday)).exists():
        gone.delete()
    _forget_unused_devices()


def _forget_unused_devices() -> None:
    """Delete the rows of addresses that no printer has, so that a new device may come there."""
    idle = OutputDevice.objects.filter(sender=None)
    unused = set(idle.values_list("key", flat=True))
    unused -= set(map(key_of, Printer.objects.values_list("device_uri", flat=True)))
    if unused:
        idle.filter(key__in=list(unused)[:5000]).delete()


class Sweeper:
    """Removes documents that belong to no job, which a killed server or failing storage leaves.

    A request stores its document just before it commits the Job row. So a document is removed only
    once it has been without a row for longer than that commit may take.
    """

    def __init__(self) -> None:
        self._orphaned_since: dict[str, float] = {}

    async def sweep(self) -> None:
        await in_thread("documents", documents.remove_abandoned_drafts)
        await in_database(mark.require_own_storage)
        orphans = await in_thread("documents", documents.stored_names)
        now = time.monotonic()
        if orphans:
            named = Job.objects.unsettled().values_list("document", flat=True)
            orphans -= await in_database(set, named)
        self._orphaned_since = {name: self._orphaned_since.get(name, now) for name in orphans}
        for name, since in self._orphaned_since.items():
            if now - since >= _ORPHAN_SECONDS:
                documents.remove_soon(name)


def why_unable_to_print() -> str:
    """Return the fault that stops every job on this server, or "" if there is none."""
    try:
        _probe.ask()
    except StorageError as error:
        return f"No job can be accepted. {error}"
    minute_ago = timezone.now() - timedelta(minutes=1)
    due = Job.objects.filter(stage=Stage.WAITING, printer__holds_jobs=False, seen_at__lt=minute_ago)
    if not store.is_any_sender_alive() and due.exists():
        return "Jobs are waiting, and no server is sending them. Restart the server."
    return ""


def _try_to_write() -> None:
    draft = Draft()
    try:
        draft.write(b"WPRN checks that it can store a job.")
        draft.store()
    finally:
        draft.discard()


_probe = StorageProbe(_try_to_write, fresh_seconds=2)
