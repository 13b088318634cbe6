"""Hands finished jobs to `printers.usage` in batches, so that no job waits for its usage row."""

from datetime import timedelta

from django.db import transaction
from django.db.models import Q, QuerySet
from django.utils import timezone

from printers import usage
from printers.database import in_database, write_in_database
from printers.jobs import _counting, _states
from printers.models import Job, Printer

_BATCH = 500


def record_usage(of_deleted: Printer | None = None) -> None:
    """Write the usage rows that are due. A printer that is being deleted waits for no count."""
    due = Job.objects.filter(is_usage_due=True, printer=of_deleted) if of_deleted else _due()
    while due.exists():
        with transaction.atomic():
            # A late confirmation, or another machine's batch, waits for these rows.
            rows = due.select_for_update(of=["self"]).select_related("printer").order_by("pk")
            jobs = list(rows.defer("ticket", "document_key")[:_BATCH])
            usage.record_jobs(jobs)
            _states.note_usage_recorded(Job.objects.filter(pk__in=[job.pk for job in jobs]))


async def record_usage_if_any() -> None:
    """Look first, so that a quiet site never takes the database's write lock for this."""
    if await in_database(_due().exists):
        await write_in_database(record_usage)


def _due() -> QuerySet[Job]:
    # A count that has not come by this time was lost with its sender.
    overdue = timezone.now() - timedelta(seconds=2 * _counting.LONGEST_SECONDS)
    return Job.objects.filter(Q(is_being_counted=False) | Q(seen_at__lt=overdue), is_usage_due=True)
