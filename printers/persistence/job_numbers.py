"""Moves the sequence of job numbers past every number that a client may have been given."""

import time
from datetime import timedelta

from django.db import connection, transaction
from django.db.models import Count, Max
from django.utils import timezone

from printers.models import Job, Usage

# How many numbers a running server reserves ahead. The reserve is checked every second.
RESERVE = 5000
_LARGEST = 2**31 - 1  # IPP's job-id is a signed 32-bit number.
_DAY_SECONDS = 24 * 3600
_TABLE = Job._meta.db_table
_SEQUENCE = f"pg_get_serial_sequence('{_TABLE}', 'id')"


def last() -> int:
    """Return the highest number that this database has given or skipped."""
    with connection.cursor() as cursor:
        if connection.vendor == "sqlite":
            cursor.execute("SELECT max(seq) FROM sqlite_sequence WHERE name = %s", [_TABLE])
        else:
            cursor.execute(f"SELECT pg_sequence_last_value({_SEQUENCE}::regclass)")
        return int(cursor.fetchone()[0] or 0)


def last_known() -> int:
    """Like `last`, but count the usage rows too, because `loaddata` does not keep a sequence."""
    return max(last(), Usage.objects.aggregate(last=Max("job"))["last"] or 0)


@transaction.atomic
def skip_to(number: int) -> None:
    """Give the next job a higher number than this one."""
    if number <= last():
        return
    with connection.cursor() as cursor:
        if connection.vendor == "sqlite":
            cursor.execute("DELETE FROM sqlite_sequence WHERE name = %s", [_TABLE])
            cursor.execute("INSERT INTO sqlite_sequence VALUES (%s, %s)", [_TABLE, number])
        else:
            cursor.execute(f"SELECT setval({_SEQUENCE}, %s)", [number])


def margin_since(moment: float) -> int:
    """Return more than the number of jobs that the site can have taken since this moment.

    That is one job a second, at which the numbers last 68 years, or twice the busiest recent day's
    rate if that is more. The limit keeps a wrong clock from using up the numbers.
    """
    recent = Usage.objects.filter(day__gt=timezone.localdate() - timedelta(days=400))
    days = recent.values("day").annotate(jobs=Count("pk")).values_list("jobs", flat=True)
    rate = max(1, 2 * max(days, default=0) / _DAY_SECONDS)
    return min(int(rate * max(time.time() - moment, 0)), (_LARGEST - last()) // 4)
