"""How much may wait in the queue. docs/printing.md states each limit and its status."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings
from django.db.models import Count, Q, Sum

from printers.models import Job
from printers.protocol.ipp import IppError
from printers.protocol.ipp_codes import Status

_MB = 1_000_000
_SHARES = 5  # One printer, or one client, may fill a fifth of the queue.
_ESTIMATE_SECONDS = 2


@dataclass
class _Usage:
    jobs: int = 0
    size: int = 0
    measured_at: float = -_ESTIMATE_SECONDS


# The whole queue as last measured, plus what this process has accepted since.
_estimate = _Usage()
# By client address, the bytes that this process is still receiving.
_arriving: Counter[str] = Counter()


def check_size(size: int) -> None:
    largest = min(settings.MAX_JOB_MB * _MB, _share_of_bytes())
    if size > largest:
        note = f"A job may take up to {largest / _MB:,.10g} MB. Print it in parts."
        raise IppError(Status.TOO_LARGE, note)


def is_far_from_full(size: int) -> bool:
    """Return whether a job surely fits, which takes no query."""
    is_fresh = time.monotonic() - _estimate.measured_at < _ESTIMATE_SECONDS
    # Half of a share leaves room for what other processes have accepted meanwhile.
    has_room = 2 * (_estimate.size + size) < _share_of_bytes()
    return is_fresh and has_room and 2 * (_estimate.jobs + 1) < _share_of_jobs()


def check_room(printer_id: int, address: str, size: int, jobs: int = 1) -> None:
    """Raise, with the status on which a client keeps its job, unless the queue has room."""
    if not is_far_from_full(size):
        total = _measure(Q())
        _estimate.jobs, _estimate.size, _estimate.measured_at = *total, time.monotonic()
    if is_far_from_full(size):
        return
    for whose, condition, shares in (
        ("from this PC", Q(address=address), 1),
        ("for this printer", Q(printer=printer_id), 1),
        ("on the server", Q(), _SHARES),
    ):
        used_jobs, used_bytes = _measure(condition)
        has_room = used_bytes + size <= shares * _share_of_bytes()
        if not has_room or used_jobs + jobs > shares * _share_of_jobs():
            raise _full(whose)


def note_accepted(size: int) -> None:
    _estimate.jobs += 1
    _estimate.size += size


class Upload:
    """Counts a document against its client's share while it is still arriving."""

    def __init__(self, address: str) -> None:
        self.address, self.size = address, 0

    def grow_to(self, size: int) -> None:
        check_size(size)
        _arriving[self.address] += size - self.size
        self.size = size
        if _arriving[self.address] > _share_of_bytes():
            raise _full("from this PC")


@contextmanager
def upload_from(address: str) -> Iterator[Upload]:
    upload = Upload(address)
    try:
        yield upload
    finally:
        _arriving[address] -= upload.size
        if not _arriving[address]:
            del _arriving[address]


def _measure(condition: Q) -> tuple[int, int]:
    used = Job.objects.unsettled().filter(condition).aggregate(jobs=Count("pk"), size=Sum("size"))
    return used["jobs"], used["size"] or 0


def _share_of_bytes() -> int:
    return int(settings.MAX_QUEUE_MB * _MB // _SHARES)


def _share_of_jobs() -> int:
    return max(int(settings.MAX_QUEUE_JOBS // _SHARES), 1)


def _full(whose: str) -> IppError:
    return IppError(Status.BUSY, f"Too much is waiting {whose}. Try again when some has printed.")
