"""Keeps the monthly sums, and adds up usage from them and from the other days' rows."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

from django.conf import settings
from django.db import connection
from django.db.models import Count, Max, Q, QuerySet, Sum
from django.utils import timezone

from printers.models import Printer, Usage, UsageTotal
from printers.protocol.names import name_key, natural_key

By = UsageTotal.By

SUMS = ("jobs", "pages", "color_pages", "uncounted_jobs", "unknown_color_jobs")
# Django's own upsert can only overwrite. Adding in SQL lets several machines write at once.
_ADD = f"""
    INSERT INTO printers_usagetotal AS total
        ("by", month, key, name, {", ".join(SUMS)}, counter_pages)
    VALUES (%s, %s, %s, %s, {"%s, " * len(SUMS)}%s)
    ON CONFLICT ("by", month, key) DO UPDATE SET
        {"".join(f"{each} = total.{each} + excluded.{each}, " for each in SUMS)}
        counter_pages = COALESCE(
            total.counter_pages + excluded.counter_pages,
            total.counter_pages, excluded.counter_pages
        ),
        name = excluded.name
"""


class Changes:
    """Collects amounts to add to the monthly sums, and writes them together."""

    def __init__(self) -> None:
        self._amounts: dict[tuple[str, date, str], Counter[str]] = defaultdict(Counter)
        self._names: dict[tuple[str, date, str], str] = {}

    def add(self, by: str, day: date, key: str, name: str, **amounts: int) -> None:
        place = str(by), day.replace(day=1), key
        self._amounts[place].update(amounts)
        self._names[place] = name

    def add_job(self, row: Usage, sign: int = 1) -> None:
        """Add a job to each sum that it belongs to. A `sign` of -1 subtracts it."""
        if not row.is_in_totals:
            return
        amounts = {
            "jobs": sign,
            "pages": sign * (row.pages or 0),
            "color_pages": sign * (row.color_pages or 0),
            "uncounted_jobs": sign * (row.pages is None),
            "unknown_color_jobs": sign * (row.pages is not None and row.color_pages is None),
        }
        self.add(By.SITE, row.day, "", "", **amounts)
        self.add(By.PRINTER, row.day, str(row.printer_key), row.printer, **amounts)
        self.add(By.LOCATION, row.day, name_key(row.location), row.location, **amounts)
        self.add(By.USER, row.day, name_key(row.user), row.user, **amounts)

    def save(self) -> None:
        rows = []
        # Write the rows in a fixed order, or two servers could deadlock.
        for (by, month, key), amounts in sorted(self._amounts.items()):
            place = (
                by,
                connection.ops.adapt_datefield_value(month),
                key,
                self._names[by, month, key],
            )
            rows.append((*place, *(amounts[each] for each in SUMS), amounts.get("counter_pages")))
        with connection.cursor() as cursor:
            cursor.executemany(_ADD, rows)


GROUPINGS = ("user", "printer", "location")
_A_DAY = timedelta(days=1)
_SUMS_OF_TOTALS = [Sum(each) for each in (*SUMS, "counter_pages")]
_SUMS_OF_ROWS = [
    Count("pk"),
    Sum("pages", default=0),
    Sum("color_pages", default=0),
    Count("pk", filter=Q(pages=None)),
    Count("pk", filter=Q(pages__isnull=False, color_pages=None)),
]


def months_before(day: date, months: int) -> date:
    """Return the first day of the month that is `months` before this day's. Negative is later."""
    year, month = divmod(max(12 * day.year + day.month - 1 - months, 12), 12)
    return date(year, month + 1, 1)


class Period(NamedTuple):
    """The days from `first` to `last`, both included."""

    first: date
    last: date

    @classmethod
    def between(cls, first: date | None, last: date | None) -> "Period":
        """Return a period with either end open if None. Raise ValueError if it is backwards."""
        if first and last and last < first:
            raise ValueError(f"The period ends on {last}, before it begins on {first}.")
        earliest = date(2000, 1, 1)
        latest = date(9000, 12, 31)
        first, last = (
            min(max(day, earliest), latest) for day in (first or earliest, last or latest)
        )
        today = timezone.localdate()
        # Extend a period that reaches today to the month's end, so that the monthly sums are used.
        if last >= today:
            last = max(last, months_before(today, -1) - _A_DAY)
        return cls(first, last)

    @property
    def whole_months(self) -> "Period":
        """Return the whole months in this period. If there are none, the result is backwards."""
        first = months_before(self.first - _A_DAY, -1)
        return Period(first, (self.last + _A_DAY).replace(day=1) - _A_DAY)


@dataclass
class UsageLine:
    """One line of a report: the sums for a user, a printer, a location or a month."""

    name: str
    jobs: int = 0
    pages: int = 0
    color_pages: int = 0
    uncounted_jobs: int = 0
    unknown_color_jobs: int = 0
    counter_pages: int | None = None

    @property
    def is_all_uncounted(self) -> bool:
        return 0 < self.jobs == self.uncounted_jobs

    @property
    def is_color_unknown(self) -> bool:
        return not self.color_pages and bool(self.uncounted_jobs or self.unknown_color_jobs)

    def add(self, *sums: Any) -> None:
        """Add amounts, given in the order of this class's fields after `name`."""
        for field, amount in zip((*SUMS, "counter_pages"), sums, strict=False):
            if amount is not None:
                setattr(self, field, (getattr(self, field) or 0) + int(amount))


def report(by: str, period: Period) -> list[UsageLine]:
    """Return a line for each user, printer or location, with the most pages first."""
    printers = Printer.objects.order_by().values_list("pk", "name") if by == By.PRINTER else []
    current_names = {str(key): name for key, name in printers}
    lines: dict[str, UsageLine] = {}
    taken = set(map(name_key, current_names.values()))
    rows = list(_sums(by, period))
    deleted = {str(key) for key, *_ in rows} - current_names.keys() if by == By.PRINTER else ()
    months = UsageTotal.objects.filter(by=by, key__in=deleted).order_by("month")
    last_names = dict(months.values_list("key", "name"))
    for key, name, *sums in rows:
        name = last_names.get(str(key), name)
        if str(key) in current_names:
            name = current_names[str(key)]  # A renamed printer keeps its usage.
        elif name_key(name) in taken:
            name = f"{name} (deleted)"  # Another printer has taken the deleted printer's name.
        if by == By.USER and not settings.KEEP_USAGE_USERS:
            name = ""
        lines.setdefault(name_key(name), UsageLine(name)).add(*sums)
    used = (each for each in lines.values() if each.jobs or each.counter_pages)
    return sorted(used, key=lambda each: (-each.pages, -each.jobs, natural_key(each.name)))


def total_of(lines: list[UsageLine]) -> UsageLine:
    total = UsageLine("")
    total.add(*(sum(getattr(line, each) for line in lines) for each in SUMS))
    return total


def _sums(by: str, period: Period) -> Iterator[tuple[Any, ...]]:
    """Yield (key, name, *sums) for the period's whole months, and then for its other days."""
    whole = period.whole_months
    if whole.first <= whole.last:
        totals = UsageTotal.objects.filter(by=by, month__range=whole)
        yield from _grouped(totals, "key", "name", _SUMS_OF_TOTALS)
        days = Q(day__gte=period.first, day__lt=whole.first)
        days |= Q(day__gt=whole.last, day__lte=period.last)
    else:
        days = Q(day__range=period)
    if whole != period:
        key = "printer_key" if by == By.PRINTER else by
        yield from _grouped(Usage.objects.filter(days, is_in_totals=True), key, by, _SUMS_OF_ROWS)


def _grouped(rows: QuerySet[Any], key: str, name: str, sums: list[Any]) -> Any:
    named = {f"sum_{at}": each for at, each in enumerate(sums)}
    return rows.order_by().values_list(key).annotate(shown=Max(name), **named)


def by_month(period: Period) -> dict[date, UsageLine]:
    """Return the server's sums for each month that the period touches.

    Months before the first, and after the last, that have any usage are left out.
    """
    totals = UsageTotal.objects.filter(
        by=By.SITE, month__range=(period.first.replace(day=1), period.last)
    )
    known = {month: sums for month, *sums in totals.values_list("month", *SUMS, "counter_pages")}
    lines = {}
    month = min(known, default=date.max)
    while known and month <= max(known):
        lines[month] = UsageLine(f"{month:%Y-%m}")
        lines[month].add(*known.get(month, ()))
        month = months_before(month, -1)
    return lines


def unused_printers(lines: list[UsageLine], period: Period) -> list[Printer]:
    """Return the printers that have no line in `lines`, and whose page counter did not rise.

    `lines` is the period's report by printer.
    """
    used = {name_key(each.name) for each in lines}
    months = period.first.replace(day=1), period.last
    counted = UsageTotal.objects.filter(by=By.PRINTER, month__range=months, counter_pages__gt=0)
    busy = set(counted.values_list("key", flat=True))
    printers = Printer.objects.only("name", "name_key", "location", "direct")
    return [
        printer
        for printer in printers
        if printer.name_key not in used and str(printer.pk) not in busy
    ]
