"""Ends jobs that have waited too long, and removes the documents and rows that nothing needs."""

import time
from datetime import timedelta
from typing import Any

from django.conf import settings
from django.db.models import Count, Q
from django.utils import timezone

from drivers.storage import object_store
from printers.jobs import documents, states, usage
from printers.jobs.accepting import COMMIT_SECONDS
from printers.jobs.states import Event, Stage
from printers.models import Job, OutputDevice, Sender
from printers.protocol.ipp.printer import OPEN_JOB_SECONDS
from printers.runtime.database import in_database, write_in_database

KEPT_FOR_REPRINT = timedelta(days=1)
_ORPHAN_SECONDS = 2 * COMMIT_SECONDS  # How long a stored document may be without a Job row.
_BATCH = 200


def _overdue() -> list[tuple[Q, Event, dict[str, Any]]]:
    """Return a filter for each kind of overdue job, with the event and the changes to apply."""
    now = timezone.now()
    hours = settings.MAX_WAIT_HOURS
    is_stale = Q(seen_at__lt=now - timedelta(seconds=OPEN_JOB_SECONDS))
    is_kept = Q(stage__in=[Stage.IN_DOUBT, Stage.FAILED]) & ~Q(document="")
    never_came = {"problem": "The PC started the job, but never sent the document.", "ticket": b""}
    too_old = {"problem": f"The job could not be sent to the device within {hours} hours."}
    return [
        (is_stale & Q(stage=Stage.INCOMING), Event.EXPIRE, never_came),
        (is_stale & Q(is_open=True), Event.NOTE, {"is_open": False}),
        # A job is SENDING without ever being queued only if another program made its row.
        (is_stale & Q(stage=Stage.SENDING, queued_at=None), Event.LOSE_TRACK, {}),
        (Q(stage=Stage.WAITING, queued_at__lt=now - timedelta(hours=hours)), Event.EXPIRE, too_old),
        (is_kept & Q(seen_at__lt=now - KEPT_FOR_REPRINT), Event.DISCARD, {}),
    ]


def end_overdue_jobs() -> None:
    for condition, event, changes in _overdue():
        for job in Job.objects.filter(condition)[:_BATCH]:
            states.move(job, event, condition, **changes)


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
    for printer_id, _ in crowded:
        own = settled.filter(printer=printer_id)
        # Keep the jobs that ended last, so a client can still ask about one that waited long.
        newest = own.order_by("-seen_at", "-pk").values("pk")[: Job.KEPT]
        own.exclude(pk__in=newest).delete()


def tidy() -> None:
    """End overdue jobs, record usage, and delete old jobs, uploads, senders and devices."""
    end_overdue_jobs()
    usage.record_usage()
    forget_old_jobs()
    yesterday = timezone.now() - timedelta(days=1)
    object_store().discard_unfinished(documents.FOLDER, yesterday)
    for unused in (
        Sender.objects.filter(seen_at__lt=yesterday),
        OutputDevice.objects.filter(sender=None).exclude(took_job_at__gt=yesterday),
    ):
        if unused.exists():
            unused.delete()


class Sweeper:
    """Removes documents that belong to no job, which a killed server or failing storage leaves.

    A request stores its document just before it commits the Job row. So a document is removed only
    once it has been without a row for longer than that commit may take.
    """

    def __init__(self) -> None:
        self._orphaned_since: dict[str, float] = {}

    async def sweep(self) -> None:
        await documents.in_thread(documents.remove_abandoned_drafts)
        orphans = await documents.in_thread(documents.stored_names)
        now = time.monotonic()
        if orphans:
            named = Job.objects.unsettled().values_list("document", flat=True)
            orphans -= await in_database(set, named)
        self._orphaned_since = {name: self._orphaned_since.get(name, now) for name in orphans}
        for name, since in self._orphaned_since.items():
            if now - since >= _ORPHAN_SECONDS:
                documents.remove_soon(name)
