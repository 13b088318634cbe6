"""Buffers driver requests, counters and PCs' reports in memory, and writes them in batches."""

import collections
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from django.db import Error, transaction
from django.db.models import F, Max

from printers.agent import reports
from printers.models import Counter, Selection
from printers.runtime.database import insert_rows, write_in_database
from printers.runtime.loops import Loop

_FLUSH_SECONDS = 1
_MOST_REPORTS = 2000
Counts = collections.Counter[tuple[str, str]]


class Line(NamedTuple):
    """One driver request, with the fields of its `Selection` row."""

    time: datetime
    address: str
    printer_name: str
    windows: str
    architecture: str
    outcome: str
    reason: str
    printer_id: int | None = None


def this_second() -> datetime:
    """Return the time in whole seconds. Lines that share one datetime are quicker to write."""
    return _moment(int(time.time()))


@lru_cache(maxsize=1)
def _moment(second: int) -> datetime:
    return datetime.fromtimestamp(second, UTC)


class Journal:
    """The buffer of one web process. Noting something in it makes no query."""

    def __init__(self) -> None:
        self._lines: collections.deque[Line] = collections.deque(maxlen=Selection.KEPT)
        self._counts: Counts = collections.Counter()
        self._reports: dict[str, reports.Report] = {}
        self._absorbed: collections.deque[Journal] = collections.deque(maxlen=Selection.KEPT)

    def note_selection(self, line: Line) -> None:
        self._lines.append(line)
        self._counts[Counter.Name.SELECTIONS, line.outcome] += 1

    def note_job(self, outcome: str) -> None:
        self._counts[Counter.Name.JOBS, outcome] += 1

    def note_report(self, report: reports.Report) -> None:
        if len(self._reports) < _MOST_REPORTS:
            self._reports[report.check_in.name_key] = report

    def absorb(self, other: "Journal") -> None:
        """Take over the entries of another thread's journal. The next flush writes them."""
        self._absorbed.append(other)

    async def keep_flushing(self) -> None:
        await Loop("writing the request log", pause=_FLUSH_SECONDS).run(self._flush)

    async def flush(self) -> None:
        with suppress(Error):
            await self._flush()

    async def _flush(self) -> None:
        while self._absorbed:
            other = self._absorbed.popleft()
            self._lines += other._lines
            self._counts += other._counts
            self._reports |= other._reports
        try:
            await self._flush_reports()
        finally:
            await self._flush_lines()

    async def _flush_reports(self) -> None:
        # Reports that cannot be written are dropped, because PCs report again within the hour.
        waiting = self._reports
        self._reports = {}
        if waiting:
            await write_in_database(reports.write, waiting.values())

    async def _flush_lines(self) -> None:
        lines = list(self._lines)
        counts = self._counts
        if not counts:
            return
        self._lines.clear()
        self._counts = collections.Counter()
        try:
            await write_in_database(_write, lines, counts)
        except Error:  # Keep the lines and counts until the database is back.
            self._lines = collections.deque([*lines, *self._lines], maxlen=Selection.KEPT)
            self._counts += counts
            raise


@transaction.atomic
def _write(lines: list[Line], counts: Counts) -> None:
    # Lock the counters in sorted order, or this could deadlock with another web process.
    for (name, outcome), count in sorted(counts.items()):
        counter, _ = Counter.objects.get_or_create(name=name, outcome=outcome)
        Counter.objects.filter(pk=counter.pk).update(total=F("total") + count)
    if lines:
        insert_rows(Selection, Line._fields, lines)
        newest = Selection.objects.aggregate(newest=Max("pk"))["newest"]
        Selection.objects.filter(pk__lte=newest - Selection.KEPT).delete()
