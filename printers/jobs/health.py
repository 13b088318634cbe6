"""Checks that this server can accept jobs, and that some sender is sending them."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from datetime import timedelta

from django.utils import timezone

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.jobs import claims
from printers.jobs.documents import Draft
from printers.jobs.states import Stage
from printers.models import Job

# How long a caller waits for a trial write, how long its result is cached, and after how long a
# write that has not ended counts as a fault.
_WAIT_SECONDS = 0.5
_FRESH_SECONDS = 2
_HUNG_SECONDS = 20
_prober = ThreadPoolExecutor(1, "write-probe")
# The latest trial write to each store, and when it began.
_probes: dict[object, tuple[Future[str], float]] = {}


def why_unable_to_print() -> str:
    """Return the fault that stops every job on this server, or "" if there is none."""
    if problem := _why_unwritable():
        return f"No job can be accepted. {problem}"
    minute_ago = timezone.now() - timedelta(minutes=1)
    due = Job.objects.filter(stage=Stage.WAITING, printer__holds_jobs=False, seen_at__lt=minute_ago)
    if not claims.is_any_sender_alive() and due.exists():
        return "Jobs are waiting, and no server is sending them. Restart the server."
    return ""


def _why_unwritable() -> str:
    """Return why a trial write to storage failed, or "" if it worked.

    If storage is slow, this returns the previous result, and a later call picks up the new one.
    """
    store = object_store()
    now = time.monotonic()
    probe, began = _probes.get(store, (None, 0.0))
    previous = probe.result() if probe and probe.done() else ""
    if not probe or (probe.done() and now - began > _FRESH_SECONDS):
        probe = _prober.submit(_try_to_write)
        began = now
        _probes[store] = probe, began
    if wait([probe], _WAIT_SECONDS).done:
        return probe.result()
    is_hung = now - began > _HUNG_SECONDS
    return f"Storage in {store.description} does not answer." if is_hung else previous


def _try_to_write() -> str:
    draft = Draft()
    try:
        draft.write(b"WPRN checks that it can store a job.")
        draft.store()
    except StorageError as error:
        return str(error)
    finally:
        draft.discard()
    return ""
