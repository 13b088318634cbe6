"""Records each device's page counter and supplies once a day."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from django.db.models import Max
from django.utils import timezone

from printers.models import DailyReading, Printer
from printers.protocol.ipp.printer import Supply
from printers.usage.reports import By, Changes

_MAX_PAGES_A_DAY = 200_000  # A counter that rises faster belongs to another device.
_SHORTEST_TREND = timedelta(days=2)


class Reading(NamedTuple):
    supplies: Sequence[Supply]
    counter: int | None
    counter_id: str


def record_readings(readings: Mapping[int, Reading]) -> None:
    """Store each printer's first reading of the day, and add its counter's rise to the totals."""
    if not readings:
        return
    today = timezone.localdate()
    changes = Changes()
    rows = DailyReading.objects.filter(printer__in=readings)
    done = set(rows.filter(day=today).values_list("printer", flat=True))
    newest = rows.exclude(counter=None).values("printer").annotate(newest=Max("pk"))
    previous = {each.printer_id: each for each in rows.filter(pk__in=newest.values("newest"))}
    ids = {each.counter_id for each in readings.values()}
    todays = DailyReading.objects.filter(day=today, counter_id__in=ids)
    # A device that several printers share counts once in the server's total.
    in_site_total = set(todays.filter(is_gain_counted=True).values_list("counter_id", flat=True))
    new = []
    day = today - timedelta(days=1)  # Most of a counter's rise is yesterday's printing.
    unread = Printer.objects.filter(pk__in=readings.keys() - done)
    for key, name in unread.values_list("pk", "name"):
        reading = readings[key]
        gain = _gain(previous.get(key), reading, today)
        new.append(
            DailyReading(
                printer_id=key, day=today, is_gain_counted=gain is not None, **reading._asdict()
            )
        )
        if gain is not None:
            changes.add(By.PRINTER, day, str(key), name, counter_pages=gain)
            if reading.counter_id not in in_site_total:
                changes.add(By.SITE, day, "", "", counter_pages=gain)
            in_site_total.add(reading.counter_id)
    DailyReading.objects.bulk_create(new)
    changes.save()


def _gain(previous: DailyReading | None, reading: Reading, today: date) -> int | None:
    """Return the pages printed since the last reading.

    Return None if the two readings cannot be compared, as after the device has been replaced.
    """
    if not previous or previous.counter is None or reading.counter is None:
        return None
    gain = reading.counter - previous.counter
    days = (today - previous.day).days
    is_same = previous.counter_id == reading.counter_id and 0 <= gain <= days * _MAX_PAGES_A_DAY
    return gain if is_same else None


def days_left(printers: Collection[Printer]) -> dict[tuple[int, str], int]:
    """Estimate the days until each supply is used up, by printer ID and the supply's name.

    The estimate extends the fall of the supply's level since the supply was last replaced.
    """
    levels: dict[tuple[int, str], list[tuple[date, int]]] = defaultdict(list)
    past = DailyReading.objects.filter(printer__in=printers).order_by("day")
    now = [(each.pk, timezone.localdate(), each.status.supplies) for each in printers]
    for printer_id, day, supplies in (*past.values_list("printer", "day", "supplies"), *now):
        for name, percent in dict(supplies).items():
            known = levels[printer_id, name]
            if percent is not None:
                if known and percent > known[-1][1]:
                    known.clear()
                known.append((day, percent))
    estimates = {}
    for supply, known in levels.items():
        if len(known) > 1:
            first_day, first = known[0]
            last_day, last = known[-1]
            if last_day - first_day >= _SHORTEST_TREND and first > last > 0:
                estimates[supply] = round(last * (last_day - first_day).days / (first - last))
    return estimates
