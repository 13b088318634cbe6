"""Limits how much one client, one printer and all together may have in the queue.

docs/printing.md gives each limit and its IPP status.
"""

import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

from django.conf import settings
from django.core.files.storage import FileSystemStorage

from drivers.storage import object_store
from printers.jobs import documents, store
from printers.models import Job
from printers.protocol.ipp import IppError
from printers.protocol.ipp.codes import Status
from printers.runtime.database import in_database
from printers.runtime.threads import in_thread

MOST_OPEN_JOBS = 500  # From one address.
MOST_UPLOADS = (
    100  # From one address, in each web process. One that arrives at once is not counted.
)
_MB = 1_000_000
_ESTIMATE_SECONDS = 2  # How long a measurement of the queue is cached.
_SPARE_JOBS = 2000  # More than other processes can accept while an estimate is in use.

Whose = Literal["server", "printer", "address"]
Scope = tuple[Whose, Any]  # The jobs that one limit applies to.
_SERVER: Scope = ("server", None)
# The fifths of the queue that each may fill. So one client can fill only half a printer's share.
_SHARES: dict[Whose, int] = {"server": 5, "printer": 2, "address": 1}
_WHOSE = {"address": "from this PC", "printer": "for this printer", "server": "on the server"}


@dataclass
class _Taken:
    """How many jobs and bytes one scope has in the queue."""

    jobs: int
    size: int
    room_on_disk: float
    measured_at: float

    def fits(self, jobs: int, size: int, shares: float) -> bool:
        has_room = self.size + size <= shares * _share_of_bytes()
        # A client gets at most half of the disk: it must leave as much free as it has taken.
        leaves_room = shares > 1 or self.size <= self.room_on_disk
        return has_room and leaves_room and self.jobs + jobs <= shares * _share_of_jobs()


# A cache of each scope's last measurement, plus what this process has accepted since.
_estimates: dict[Scope, _Taken] = {}
_uploads: Counter[str] = Counter()  # By client address.


def check_size(size: int) -> None:
    largest = min(settings.MAX_JOB_MB * _MB, _share_of_bytes())
    if size > largest:
        note = f"The job is over the limit of {largest / _MB:,.10g} MB. Print it in parts."
        raise IppError(Status.TOO_LARGE, note)


async def check_early(job: Job, size: int) -> None:
    """Refuse a job before its document arrives, if it is already clear that it will not fit."""
    check_size(size)
    if _doubtful_scopes(job, size):
        await in_database(check_room, job, size)


def check_room(job: Job, size: int) -> None:
    """Raise "busy" if the queue has no room for the job. On that status a client retries."""
    new_jobs = 0 if job.pk else 1  # A saved job is part of the measurement already.
    for scope in _doubtful_scopes(job, size):
        if not _measure(scope).fits(new_jobs, size, _SHARES[scope[0]]):
            raise _full(scope[0])
        if _surely_fits(_SERVER, size, shares=1):
            return


def check_open_jobs(address: str) -> None:
    if Job.objects.filter(is_open=True, source=address).count() >= MOST_OPEN_JOBS:
        note = f"This PC has begun {MOST_OPEN_JOBS} jobs and not sent their documents."
        raise IppError(Status.BUSY, note)


def note_accepted(job: Job, size: int) -> None:
    for scope in _scopes(job):
        if taken := _estimates.get(scope):
            taken.jobs += 1
            taken.size += size


def _scopes(job: Job) -> list[Scope]:
    return [_SERVER, ("printer", job.printer_id), ("address", job.source)]


def _doubtful_scopes(job: Job, size: int) -> list[Scope]:
    """Return the job's scopes, except those that the cached estimates put far from their limit."""
    if _surely_fits(_SERVER, size, shares=1):  # The whole queue is within the smallest share.
        return []
    return [each for each in _scopes(job) if not _surely_fits(each, size, _SHARES[each[0]])]


def _surely_fits(scope: Scope, size: int, shares: int) -> bool:
    taken = _fresh_estimate(scope)
    return bool(taken and taken.fits(_SPARE_JOBS, size, 0.9 * shares))


def _fresh_estimate(scope: Scope) -> _Taken | None:
    taken = _estimates.get(scope)
    return taken if taken and time.monotonic() - taken.measured_at < _ESTIMATE_SECONDS else None


def _measure(scope: Scope) -> _Taken:
    whose, value = scope
    jobs = Job.objects.all()
    if whose == "printer":  # A failed job takes nothing from the printer's other users.
        jobs = jobs.unfinished().filter(printer=value)
    elif whose == "address":
        jobs = jobs.filter(source=value)
    if len(_estimates) > 10_000:
        _estimates.clear()
    room = max(documents.room_on_disk(), 0) if _is_stored_on_disk() else math.inf
    taken = _estimates[scope] = _Taken(*store.room_taken(jobs), room, time.monotonic())
    return taken


def _is_stored_on_disk() -> bool:
    return isinstance(object_store(), FileSystemStorage)


@contextmanager
def upload_from(address: str) -> Iterator[None]:
    """Count an upload that takes a while against its client's limit."""
    if _uploads[address] >= MOST_UPLOADS:
        raise IppError(Status.BUSY, f"This PC is already sending {MOST_UPLOADS} jobs.")
    _uploads[address] += 1
    try:
        yield
    finally:
        _uploads[address] -= 1
        if not _uploads[address]:
            del _uploads[address]


def bytes_between_checks() -> int:
    """Return how far an upload may grow unchecked. All uploads together stay near the share."""
    return min(8 * _MB, _share_of_bytes() // MOST_UPLOADS)


async def check_arriving(address: str, size: int) -> None:
    """Refuse an upload of this size so far, if its client's uploads and jobs exceed its share."""
    arriving = await in_thread("documents", documents.arriving_bytes, address)

    def fits(taken: _Taken) -> bool:
        others_on_disk = arriving - size + (taken.size if _is_stored_on_disk() else 0)
        leaves_room = others_on_disk <= max(documents.room_on_disk(), size)
        return leaves_room and taken.size + arriving <= _share_of_bytes()

    scope: Scope = "address", address
    estimate = _fresh_estimate(scope)
    if not (estimate and fits(estimate)) and not fits(await in_database(_measure, scope)):
        raise _full("address")


def _share_of_bytes() -> int:
    return int(settings.MAX_QUEUE_MB * _MB // _SHARES["server"])


def _share_of_jobs() -> int:
    return max(int(settings.MAX_QUEUE_JOBS // _SHARES["server"]), 1)


def _full(whose: Whose) -> IppError:
    note = f"Too much is waiting {_WHOSE[whose]}. Try again once some jobs print."
    return IppError(Status.BUSY, note)
