"""Limits how much may wait in the queue. docs/printing.md gives each limit and its IPP status."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings
from django.db.models import Count, Q, Sum

from printers.models import Job
from printers.protocol.ipp import IppError
from printers.protocol.ipp.codes import Status

_MB = 1_000_000
_SHARES = 5  # One printer, or one client, may fill a fifth of the queue.
_ESTIMATE_SECONDS = 2  # How long a measurement of the queue is cached.
_SPARE_JOBS = 500  # More than other processes can accept while an estimate is in use.

Scope = tuple[str, object]  # The jobs that one limit applies to: a field of `Job`, and its value.
_SERVER: Scope = ("", None)
_WHOSE = {"address": "from this PC", "printer": "for this printer", "": "on the server"}


@dataclass
class _QueueUsage:
    """How many jobs and bytes one scope has in the queue."""

    jobs: int
    size: int
    measured_at: float

    def fits(self, jobs: int, size: int, shares: float) -> bool:
        has_room = self.size + size <= shares * _share_of_bytes()
        return has_room and self.jobs + jobs <= shares * _share_of_jobs()


# A cache of each scope's last measurement, plus what this process has accepted since.
_estimates: dict[Scope, _QueueUsage] = {}
# By client address, the bytes that this process is still receiving.
_arriving: Counter[str] = Counter()


def check_size(size: int) -> None:
    largest = min(settings.MAX_JOB_MB * _MB, _share_of_bytes())
    if size > largest:
        note = f"The job is over the limit of {largest / _MB:,.10g} MB. Print it in parts."
        raise IppError(Status.TOO_LARGE, note)


def surely_fits(job: Job, size: int) -> bool:
    """Return whether the cached estimates put the job far from every limit. No query is made."""
    if _surely_fits(_SERVER, size, shares=1):
        return True
    return all(_surely_fits(scope, size, shares) for scope, shares in _scopes(job))


def check_room(job: Job, size: int) -> None:
    """Raise "busy" if the queue has no room for the job. On that status a client retries."""
    for scope, shares in _scopes(job):
        if surely_fits(job, size):
            return
        if _surely_fits(scope, size, shares):
            continue
        new_jobs = 0 if job.pk else 1  # A saved job is part of the measurement already.
        if not _measure(scope).fits(new_jobs, size, shares):
            raise _full(_WHOSE[scope[0]])


def note_accepted(job: Job, size: int) -> None:
    for scope, _ in _scopes(job):
        if usage := _estimates.get(scope):
            usage.jobs += 1
            usage.size += size


def _scopes(job: Job) -> list[tuple[Scope, int]]:
    """Return each scope that the job is in, with how many shares of the queue it may fill."""
    return [(_SERVER, _SHARES), (("printer", job.printer_id), 1), (("address", job.address), 1)]


def _surely_fits(scope: Scope, size: int, shares: int) -> bool:
    usage = _estimates.get(scope)
    if not usage or time.monotonic() - usage.measured_at > _ESTIMATE_SECONDS:
        return False
    return usage.fits(_SPARE_JOBS, size, 0.9 * shares)


class Upload:
    """Counts a document against its client's share while it is still arriving."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.size = 0

    def grow_to(self, size: int) -> None:
        check_size(size)
        _arriving[self.address] += size - self.size
        self.size = size
        if _arriving[self.address] > _share_of_bytes():
            raise _full(_WHOSE["address"])


@contextmanager
def upload_from(address: str) -> Iterator[Upload]:
    upload = Upload(address)
    try:
        yield upload
    finally:
        _arriving[address] -= upload.size
        if not _arriving[address]:
            del _arriving[address]


def _measure(scope: Scope) -> _QueueUsage:
    rows = Job.objects.unsettled().filter(Q() if scope == _SERVER else Q(scope))
    used = rows.aggregate(jobs=Count("pk"), size=Sum("size"))
    if len(_estimates) > 10_000:
        _estimates.clear()
    usage = _QueueUsage(used["jobs"], used["size"] or 0, time.monotonic())
    _estimates[scope] = usage
    return usage


def _share_of_bytes() -> int:
    return int(settings.MAX_QUEUE_MB * _MB // _SHARES)


def _share_of_jobs() -> int:
    return max(int(settings.MAX_QUEUE_JOBS // _SHARES), 1)


def _full(whose: str) -> IppError:
    return IppError(Status.BUSY, f"Too much is waiting {whose}. Try again once some jobs print.")
