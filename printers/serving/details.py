"""Caches what Get-Printer-Attributes needs besides a printer's entry in the directory."""

import asyncio
import itertools
import time
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

from django.db import Error
from django.db.models import Count
from django.utils import timezone

from drivers.models import SupportFile
from printers.driverless.vendor_ppds import load_ppd
from printers.models import DeviceStatus, Job, Printer, VendorPpd
from printers.protocol.documents.ppd import Ppd
from printers.runtime.database import in_database
from printers.runtime.loops import Loop
from printers.status import States, causes_of

_REFRESH_SECONDS = 0.5
# Jobs take minutes to count as stuck, so the causes are read only in every fourth refresh.
_REFRESHES_PER_CAUSES = 4
_DATABASE_TIMEOUT_SECONDS = 1
# A printer's details are refreshed for this long after a client last asked for them.
_WATCHED_SECONDS = 300
_ANSWERS_BYTES = 8 * 1024**2
_BATCH = 500
_STATUS_FIELDS = ("checked_at", "state", "reasons", "message")
_versions = itertools.count(1)


class Details(NamedTuple):
    """What may change while a printer's row does not. `version` changes with each of these."""

    status: DeviceStatus | None = None
    files: list[SupportFile] = []
    queued_jobs: int = 0
    causes: States = ()
    fingerprint: object = None  # What was read, to tell whether anything has changed since.
    version: int = 0


class EncodedAnswer(NamedTuple):
    """An encoded IPP answer. With `has_up_time`, its last value is printer-up-time."""

    encoded: bytes
    has_up_time: bool


Subject = tuple[int, int | None]  # The IDs of a printer and of its driver.


class DetailsCache:
    """Caches printers' details, parsed PPDs and encoded answers."""

    def __init__(self) -> None:
        self._details: dict[Subject, Details] = {}
        self._asked_at: dict[Subject, float] = {}
        self._answers: dict[Hashable, EncodedAnswer] = {}
        self._answers_size = 0
        self._refreshes = itertools.count()
        self._ppds: dict[str | None, Ppd] = {None: Ppd()}

    async def ppd(self, key: str | None) -> Ppd:
        if key not in self._ppds:
            self._ppds[key] = load_ppd(await in_database(VendorPpd.objects.filter(pk=key).first))
        return self._ppds[key]

    async def get(self, printer_id: int, driver_id: int | None) -> Details:
        """Return a printer's details. Only the first call for a printer waits for the database."""
        subject = printer_id, driver_id
        self._asked_at[subject] = time.monotonic()
        if subject not in self._details:
            try:
                reading = in_database(_read, {subject: Details()})
                fresh = await asyncio.wait_for(reading, _DATABASE_TIMEOUT_SECONDS)
            except (Error, TimeoutError):
                return Details()  # The entry alone is enough for a client to install the printer.
            self._details |= fresh
        return self._details[subject]

    def answer(self, key: Hashable) -> EncodedAnswer | None:
        return self._answers.get(key)

    def store_answer(self, key: Hashable, encoded: bytes, has_up_time: bool) -> EncodedAnswer:
        if self._answers_size > _ANSWERS_BYTES:
            self._answers, self._answers_size = {}, 0
        # Count the key too, because the client's request decides how large the key is.
        self._answers_size += len(encoded) + 8 * len(str(key))
        return self._answers.setdefault(key, EncodedAnswer(encoded, has_up_time))

    async def keep_fresh(self) -> None:
        await Loop("refreshing devices' states", pause=_REFRESH_SECONDS).run(self._refresh)

    async def _refresh(self) -> None:
        oldest = time.monotonic() - _WATCHED_SECONDS
        self._asked_at = {key: at for key, at in self._asked_at.items() if at > oldest}
        self._details = {key: each for key, each in self._details.items() if key in self._asked_at}
        watched = list(self._details.items())
        keeps_causes = next(self._refreshes) % _REFRESHES_PER_CAUSES > 0
        for at in range(0, len(watched), _BATCH):
            fresh = await in_database(_read, dict(watched[at : at + _BATCH]), keeps_causes)
            self._details |= fresh


def _read(known: dict[Subject, Details], keeps_causes: bool = False) -> dict[Subject, Details]:
    """Return the details that differ from the known ones."""
    printer_ids, driver_ids = zip(*known, strict=True)
    statuses = DeviceStatus.objects.filter(pk__in=printer_ids)
    oldest = timezone.now() - DeviceStatus.HOLDS_FOR  # A state also changes when it expires.
    rows = statuses.values_list("pk", *_STATUS_FIELDS)
    status_fingerprints = {row[0]: (row, row[1] > oldest) for row in rows}
    unfinished = Job.objects.unfinished().filter(printer__in=printer_ids)
    counts = dict(unfinished.values_list("printer").annotate(Count("pk")))
    files: dict[int | None, list[Any]] = defaultdict(list)
    for row in SupportFile.objects.filter(driver__in=set(driver_ids) - {None}).values():
        files[row["driver_id"]].append(row)
    if keeps_causes:
        causes = {printer_id: each.causes for (printer_id, _), each in known.items() if each.causes}
    else:
        causes = causes_of(Printer.objects.filter(pk__in=printer_ids))
    fingerprints = {
        (p, d): (status_fingerprints.get(p), files[d], counts.get(p, 0), causes.get(p))
        for p, d in known
    }
    changed = [
        subject
        for subject, fingerprint in fingerprints.items()
        if fingerprint != known[subject].fingerprint
    ]
    whole = statuses.in_bulk([printer_id for printer_id, _ in changed])
    return {
        (printer_id, driver_id): Details(
            status=whole.get(printer_id),
            files=[SupportFile(**row) for row in files[driver_id]],
            queued_jobs=counts.get(printer_id, 0),
            causes=causes.get(printer_id, ()),
            fingerprint=fingerprints[printer_id, driver_id],
            version=next(_versions),
        )
        for printer_id, driver_id in changed
    }
