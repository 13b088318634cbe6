"""Keeps a usage row for each finished job, for WPRN_KEEP_USAGE_MONTHS."""

from collections.abc import Sequence
from datetime import date
from operator import attrgetter
from typing import Any

from django.conf import settings
from django.db import transaction
from django.db.models import QuerySet, Sum
from django.utils import timezone

from printers.models import DailyReading, DeviceStatus, Job, Usage, UsageTotal
from printers.models.usage import CountedBy
from printers.protocol.ipp import Group
from printers.protocol.ipp.codes import GroupTag
from printers.runtime.database import insert_rows
from printers.usage.reports import SUMS, By, Changes, months_before

_BATCH = 5000  # A longer write would hold up jobs on SQLite.
_COLUMNS = [field.attname for field in Usage._meta.concrete_fields]
# All that `record_jobs` reads of a job.
JOB_FIELDS = (
    *("stage", "size", "user", "seen_at", "may_still_print", "pages", "color_pages", "counted_by"),
    *("printer__name", "printer__location"),
)


def record_jobs(jobs: Sequence[Job]) -> None:
    """Write the rows of these finished jobs. A job that has a row already gets a corrected one."""
    grey_only = _without_colour({job.printer_id for job in jobs if job.pages})
    add_rows([_row(job, job.printer_id in grey_only) for job in jobs])


def add_rows(rows: Sequence[Usage]) -> None:
    """Save the rows in place of any for the same jobs, and bring the monthly sums up to date."""
    changes = Changes()
    old_rows = Usage.objects.filter(pk__in=[row.pk for row in rows])
    for old_row in old_rows:
        changes.add_job(old_row, sign=-1)
    old_rows.delete()
    insert_rows(Usage, _COLUMNS, map(attrgetter(*_COLUMNS), rows))
    for row in rows:
        changes.add_job(row)
    changes.save()


def _row(job: Job, is_grey_only: bool) -> Usage:
    has_printed = job.stage == Job.Stage.PRINTED and job.size > 0
    # The document's count holds only if all of the document has printed.
    is_counted = job.pages is not None and (has_printed or job.counted_by == CountedBy.DEVICE)
    may_have_printed = job.stage == Job.Stage.IN_DOUBT or job.may_still_print
    color_pages = 0 if is_grey_only else job.color_pages
    if color_pages:
        color_pages = min(color_pages, job.pages or 0)
    return Usage(
        job=job.pk,
        day=timezone.localdate(job.seen_at),
        user=job.user if settings.KEEP_USAGE_USERS else "",
        printer_key=job.printer_id,
        printer=job.printer.name,
        location=job.printer.location,
        outcome=job.stage,
        is_in_totals=has_printed or may_have_printed or is_counted,
        pages=job.pages if is_counted else None,
        color_pages=color_pages if is_counted else None,
        counted_by=job.counted_by if is_counted else "",
    )


def _without_colour(printer_ids: set[int]) -> set[int]:
    """Return the printers whose devices have said that they cannot print in colour."""
    return {
        status.pk
        for status in DeviceStatus.objects.filter(pk__in=printer_ids)
        if Group(GroupTag.PRINTER, status.capabilities).number("color-supported") == 0
    }


def tidy() -> None:
    """Remove what is older than WPRN_KEEP_USAGE_MONTHS, and user names if none are to be kept."""
    today = timezone.localdate()
    oldest = months_before(today, settings.KEEP_USAGE_MONTHS)
    outdated: list[QuerySet[Any]] = [
        Usage.objects.filter(day__lt=oldest),
        UsageTotal.objects.filter(by__in=By.values, month__lt=oldest),
        DailyReading.objects.filter(day__lt=today - DailyReading.KEPT_FOR),
    ]
    for old in outdated:
        while old.exists():
            old.filter(pk__in=old.values("pk")[:_BATCH]).delete()
    named = UsageTotal.objects.filter(by=By.USER).exclude(key="")
    if not settings.KEEP_USAGE_USERS:
        for month in named.dates("month", "month"):
            _forget_users(named, month)


def _forget_users(named: QuerySet[UsageTotal], month: date) -> None:
    """Erase one month's user names, and merge those users' totals into one without a name."""
    rows = Usage.objects.filter(day__gte=month, day__lt=months_before(month, -1)).exclude(user="")
    while rows.filter(pk__in=rows.values("pk")[:_BATCH]).update(user=""):
        pass
    with transaction.atomic():
        totals = named.filter(month=month)
        changes = Changes()
        sums = totals.aggregate(**{f"all_{each}": Sum(each, default=0) for each in SUMS})
        changes.add(By.USER, month, "", "", **{each: sums[f"all_{each}"] for each in SUMS})
        changes.save()
        totals.delete()
