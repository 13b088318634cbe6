"""Hands finished jobs to `printers.usage` in batches, so that no job waits for its usage row."""

from datetime import timedelta

from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from printers.jobs import counting, states
from printers.models import Job, Printer
from printers.runtime.database import in_database, write_in_database
from printers.usage import recording

_BATCH = 500


def record_usage(of_deleted: Printer | None = None) -> None:
    """Write the usage rows that are due.

    With `of_deleted`, write the rows of that printer, which is being deleted, without waiting for
    page counts that are still running.
    """
    if of_deleted:
        for job in Job.objects.filter(printer=of_deleted, stage__in=Job.STARTED):
            states.move(job, states.Event.LOSE_TRACK)  # Its device may still print it.
    due = Job.objects.filter(is_usage_due=True, printer=of_deleted) if of_deleted else _due()
    while due.exists():
        with transaction.atomic():
            # Lock the jobs against a late confirmation, and against another server's batch.
            rows = due.select_for_update(of=["self"]).select_related("printer").order_by("pk")
            jobs = list(rows.defer("ticket", "document_key")[:_BATCH])
            recording.record_jobs(jobs)
            states.note_usage_recorded(Job.objects.filter(pk__in=[job.pk for job in jobs]))


async def record_usage_if_any() -> None:
    """Write the due rows. Read first, so that an idle server never takes the write lock."""
    if await in_database(_due().exists):
        await write_in_database(record_usage)


def _due() -> QuerySet[Job]:
    # A page count that has not arrived by this time was lost when its sender died.
    overdue = timezone.now() - timedelta(seconds=2 * counting.LONGEST_SECONDS)
    return Job.objects.filter(Q(is_being_counted=False) | Q(seen_at__lt=overdue), is_usage_due=True)
