"""Keeps each device's page counter and supplies once a day."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from django.db.models import Max
from django.utils import timezone

from printers.models import DailyReading, Printer
from printers.protocol.ipp_printer import Supply
from printers.usage._totals import By, Changes

_MOST_PAGES_A_DAY = 200_000  # A counter that leaps further belongs to another device.
_SHORTEST_TREND = timedelta(days=2)


class Reading(NamedTuple):
    supplies: Sequence[Supply]
    counter: int | None
    counter_id: str


def record_readings(readings: Mapping[int, Reading]) -> None:
    """Store the day's first reading of each printer, and add what its counter has gained."""
    if not readings:
        return
    today, changes = timezone.localdate(), Changes()
    rows = DailyReading.objects.filter(printer__in=readings)
    done = set(rows.filter(day=today).values_list("printer", flat=True))
    newest = rows.exclude(counter=None).values("printer").annotate(newest=Max("pk"))
    formers = {each.printer_id: each for each in rows.filter(pk__in=newest.values("newest"))}
    ids = {each.counter_id for each in readings.values()}
    todays = DailyReading.objects.filter(day=today, counter_id__in=ids)
    # A device that several printers share counts once for the site.
    in_site_total = set(todays.filter(is_gain_counted=True).values_list("counter_id", flat=True))
    new = []
    for key, name in Printer.objects.filter(pk__in=readings.keys() - done).values_list(
        "pk", "name"
    ):
        reading, day = readings[key], today - timedelta(days=1)  # Most is yesterday's printing.
        gain = _gain(formers.get(key), reading, today)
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


def _gain(former: DailyReading | None, reading: Reading, today: date) -> int | None:
    """Return None if the two counts cannot be compared, as after a device has been replaced."""
    if not former or former.counter is None or reading.counter is None:
        return None
    gain, days = reading.counter - former.counter, (today - former.day).days
    is_same = former.counter_id == reading.counter_id and 0 <= gain <= days * _MOST_PAGES_A_DAY
    return gain if is_same else None


def days_left(printers: Collection[Printer]) -> dict[tuple[int, str], int]:
    """Estimate the days until each supply is used up, from its fall since it was last replaced."""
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
            (first_day, first), (last_day, last) = known[0], known[-1]
            if last_day - first_day >= _SHORTEST_TREND and first > last > 0:
                estimates[supply] = round(last * (last_day - first_day).days / (first - last))
    return estimates
