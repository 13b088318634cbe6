"""Adds usage to the monthly sums."""

from collections import Counter, defaultdict
from datetime import date

from django.db import connection

from printers.models import Usage, UsageTotal
from printers.protocol.names import name_key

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
