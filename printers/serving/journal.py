"""Buffers driver requests, counters and PCs' reports in memory, and writes them in batches."""

import collections
import os
import threading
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
_SELECTIONS = Counter.Name.SELECTIONS  # Looking a choice up is slow enough to measure.
Counts = collections.Counter[tuple[str, str]]


class LoggedRequest(NamedTuple):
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
    """The buffer that a process's threads share. Noting something in it makes no query."""

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Start anew, as a forked process must: its parent writes what was noted so far."""
        self.is_kept_flushed = False
        self._lock = threading.Lock()
        self._lines: collections.deque[LoggedRequest] = collections.deque(maxlen=Selection.KEPT)
        self._counts: Counts = collections.Counter()
        self._reports: dict[str, reports.PcReport] = {}

    def note_selection(self, line: LoggedRequest) -> None:
        with self._lock:
            self._lines.append(line)
            self._counts[_SELECTIONS, line.outcome] += 1

    def note_job(self, outcome: str) -> None:
        with self._lock:
            self._counts[Counter.Name.JOBS, outcome] += 1

    def note_report(self, report: reports.PcReport) -> None:
        with self._lock:
            if len(self._reports) < _MOST_REPORTS:
                self._reports[report.check_in.name_key] = report

    async def keep_flushing(self) -> None:
        self.is_kept_flushed = True
        try:
            await Loop("writing the request log", pause=_FLUSH_SECONDS).run(self._flush)
        finally:
            self.is_kept_flushed = False

    async def flush(self) -> None:
        with suppress(Error):
            await self._flush()

    async def _flush(self) -> None:
        try:
            await self._flush_reports()
        finally:
            await self._flush_lines()

    async def _flush_reports(self) -> None:
        # Reports that cannot be written are dropped, because PCs report again within the hour.
        with self._lock:
            waiting, self._reports = self._reports, {}
        if waiting:
            await write_in_database(reports.write, waiting.values())

    async def _flush_lines(self) -> None:
        with self._lock:
            lines = list(self._lines)
            self._lines.clear()
            counts, self._counts = self._counts, collections.Counter()
        if not counts:
            return
        try:
            await write_in_database(_write, lines, counts)
        except Error:  # Keep the lines and counts until the database is back.
            with self._lock:
                self._lines = collections.deque([*lines, *self._lines], maxlen=Selection.KEPT)
                self._counts += counts
            raise


journal = Journal()
os.register_at_fork(after_in_child=journal.reset)


@transaction.atomic
def _write(lines: list[LoggedRequest], counts: Counts) -> None:
    # Lock the counters in sorted order, or this could deadlock with another web process.
    for (name, outcome), count in sorted(counts.items()):
        counter, _ = Counter.objects.get_or_create(name=name, outcome=outcome)
        Counter.objects.filter(pk=counter.pk).update(total=F("total") + count)
    if lines:
        insert_rows(Selection, LoggedRequest._fields, lines)
        newest = Selection.objects.aggregate(newest=Max("pk"))["newest"]
        Selection.objects.filter(pk__lte=newest - Selection.KEPT).delete()
