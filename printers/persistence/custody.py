"""Takes the storage over when the first server or a command starts, and notes a clean stop.

| The mark                     | What has happened            | Job numbers go on after           |
|------------------------------|------------------------------|-----------------------------------|
| says that no server runs     | a clean stop                 | the mark's last number            |
| says that a server runs      | a crash                      | the reserve, and a margin         |
| is a copy of itself          | a data folder was copied     | a reserve, and a margin           |
| is missing, or out of date   | a new machine or new storage | a reserve, and a margin           |

Whatever the row, the database may also have been restored. Its unfinished jobs may then have been
sent since, so only those that were still waiting at the last clean stop are sent.
"""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime

from django.conf import settings
from django.db import Error, transaction
from django.db.models import Max
from django.utils import timezone

from drivers.locks import local_lock, lock
from drivers.models import StorageOwner
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import Job
from printers.models.signals import database_restored
from printers.persistence import job_numbers
from printers.persistence import mark as marks
from printers.persistence.mark import Mark

MARK_LOCK = "storage-mark"  # Held by whoever starts, stops or writes the mark.
RENEW_SECONDS = 10
_SILENCE_SECONDS = 15  # A server that has not renewed the mark for this long has died.
_CLOCKS_DIFFER_SECONDS = 300
_RUNNING_LOCK = "running"


@contextmanager
def for_command() -> Iterator[None]:
    """Refuse another database's storage. Afterwards, note the numbers of any new jobs."""
    with lock(MARK_LOCK):
        take_over()
    try:
        yield
    finally:
        with suppress(Error, StorageError), lock(MARK_LOCK):
            mark = None if is_server_running() else marks.read()
            if mark and not mark.running_in and mark.last_job < job_numbers.last():
                note_stop()


@contextmanager
def for_server() -> Iterator[None]:
    """Refuse another database's storage, and show that a server is running."""
    with ExitStack() as stack:
        with lock(MARK_LOCK):
            take_over()
            stack.enter_context(lock(_RUNNING_LOCK, shared=True))
            stack.enter_context(local_lock(_RUNNING_LOCK, shared=True))
        yield


def is_server_running() -> bool:
    """Return whether a server with this database runs on any machine. Hold MARK_LOCK to ask."""
    with lock(_RUNNING_LOCK, wait=False) as is_free:
        return not is_free


def take_over() -> None:
    """Make the storage this database's, and make up for a crash or a restore. Hold MARK_LOCK."""
    if is_server_running():
        return marks.require_own_storage()
    mark = marks.read()
    marks.require_same_site(mark)
    require_abandoned(mark)
    owner = StorageOwner.objects.first()
    last = max(job_numbers.last_known(), mark.last_job if mark else 0)
    if mark and _is_up_to_date(mark, owner):
        _go_on_from(mark, owner or StorageOwner(token=mark.owner), last)
        return
    if (owner and (owner.generation or _is_restored(owner))) or marks.is_from_a_dump():
        last += job_numbers.RESERVE + job_numbers.margin_since(_last_used(owner).timestamp())
    with transaction.atomic():
        job_numbers.skip_to(last)
        if owner and _is_restored(owner):
            _doubt_unfinished_jobs(still_waiting=[])
        # The generation stays. This may be a command that was given the wrong storage by mistake,
        # and the mark in the right storage must not seem out of date afterwards.
        owner = _advance(owner or StorageOwner(), None)
    _write_stop(mark, owner)


def _is_up_to_date(mark: Mark, owner: StorageOwner | None) -> bool:
    # The database's generation rises just before the mark's, and a crash may come in between.
    return not owner or (owner.token == mark.owner and owner.generation <= mark.generation + 1)


def _is_restored(owner: StorageOwner) -> bool:
    return owner.database != marks.this_database()


def _go_on_from(mark: Mark, owner: StorageOwner, last: int) -> None:
    is_copied = mark.stamp != object_store().stamp()
    is_restored = _is_restored(owner) or owner.generation < mark.generation
    if mark.running_in or is_copied:
        reserve = 0 if mark.running_in else job_numbers.RESERVE
        last = max(last, mark.last_job + reserve + job_numbers.margin_since(mark.written_at))
    if last > job_numbers.last():
        job_numbers.skip_to(last)
    if mark.running_in or is_copied or is_restored or mark.database != owner.database:
        with transaction.atomic():
            if is_restored:
                _doubt_unfinished_jobs(still_waiting=mark.waiting)
            _advance(owner, mark)
        _write_stop(mark, owner)


def require_abandoned(mark: Mark | None) -> None:
    """Raise ForeignStorageError if a server with another database is keeping the mark up."""
    with local_lock(_RUNNING_LOCK, wait=False) as is_free:
        if not is_free and not (mark and mark.database == _this_database_if_any()):
            raise marks.in_use_by_a_copy()
    if not mark or mark.running_in in ("", _this_folder()):
        return
    if abs(time.time() - mark.written_at) < _CLOCKS_DIFFER_SECONDS:
        for _ in range(_SILENCE_SECONDS):
            time.sleep(1)
            if marks.read() != mark:
                raise marks.in_use_by_a_copy()


def _this_database_if_any() -> str:
    with suppress(Error):
        return marks.this_database()
    return ""


def renew() -> int:
    """Note that a server is running, and return the last job number that is now reserved."""
    with lock(MARK_LOCK):
        mark, owner = _own_mark()
        _advance(owner, mark)
        reserved = job_numbers.last() + job_numbers.RESERVE
        _write(mark, owner, last_job=reserved, running_in=_this_folder(), waiting=[])
        return reserved


def note_stop() -> None:
    """Make the mark exact, unless another server is still running. Hold MARK_LOCK."""
    if not is_server_running():
        mark, owner = _own_mark()
        _write_stop(mark, _advance(owner, mark))


def _own_mark() -> tuple[Mark | None, StorageOwner]:
    """Return the mark and its row, if `take_over` has run and the database is still the same."""
    mark, owner = marks.read(), StorageOwner.objects.first()
    if not owner or _is_restored(owner):
        raise StorageError("This database has not taken the storage over yet.")
    if mark and (mark.database != owner.database or mark.generation > owner.generation):
        raise marks.in_use_by_a_copy()
    return mark, owner


def _this_folder() -> str:
    return f"{socket.gethostname()}:{settings.DATA_DIR}"


def _last_used(owner: StorageOwner | None) -> datetime:
    if owner:
        return owner.seen_at
    last_job = Job.objects.aggregate(at=Max("seen_at"))["at"]
    return last_job or datetime.fromisoformat(marks.born())


def _advance(owner: StorageOwner, mark: Mark | None) -> StorageOwner:
    """Begin a new generation, so that every backup made until now is seen to be older."""
    owner.generation = mark.generation + 1 if mark else owner.generation
    owner.database, owner.seen_at = marks.this_database(), timezone.now()
    owner.save()
    return owner


def _write_stop(previous: Mark | None, owner: StorageOwner) -> None:
    unsent = Job.objects.unfinished().exclude(stage__in=Job.STARTED)
    waiting = list(unsent.values_list("pk", flat=True))
    _write(previous, owner, last_job=job_numbers.last(), running_in="", waiting=waiting)


def _write(
    previous: Mark | None,
    owner: StorageOwner,
    *,
    last_job: int,
    running_in: str,
    waiting: list[int],
) -> None:
    if previous and previous.owner != owner.token:
        previous = None
    former = {*previous.former_databases, previous.database} if previous else set()
    mark = Mark(
        owner=owner.token,
        born=previous.born if previous else marks.born(),
        database=owner.database,
        former_databases=sorted(former - {owner.database}),
        generation=owner.generation,
        last_job=last_job,
        written_at=time.time(),
        running_in=running_in,
        waiting=waiting,
    )
    marks.write(mark)


def _doubt_unfinished_jobs(still_waiting: list[int]) -> None:
    database_restored.send(Job, still_waiting=set(still_waiting), stored=marks.stored_documents())
