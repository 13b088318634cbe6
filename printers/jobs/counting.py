"""Counts a job's pages from its document, once the document has been sent.

A document is untrusted, and a bad one could take the sender down. So all but small PostScript is
counted in a child process, which has limits on its memory and time. For each document the child
reads its size on one line and then its bytes, and answers with one line of JSON.
"""

import asyncio
import io
import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Coroutine, Iterable
from contextlib import closing, suppress
from functools import cache
from typing import Any, NamedTuple

from django.db import Error

from drivers.storage.base import StorageError
from printers.jobs import documents, store
from printers.jobs.converting import PreparedJob
from printers.jobs.fitness import Destination
from printers.models import Job
from printers.protocol.documents.page_counts import PJL_BYTES, PageCount, count_pages, kind_of
from printers.protocol.ipp import Group
from printers.protocol.ipp.codes import GroupTag
from printers.runtime.database import commit_in_database
from printers.runtime.threads import pool

# A document is counted within this time of being sent, or never. A printed job's document
# is removed only after the count, so this must stay well below the time after which
# `upkeep.Sweeper` takes the document for an orphan.
LONGEST_SECONDS = 30
_MAX_PAGES = 2**31 - 1
_CHILD_CODE = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from printers.protocol.documents import counter; counter.serve()"
)
# The child gets only the environment variables that Python needs to start, so no secrets.
_INHERITED_VARIABLES = ("LD_LIBRARY_PATH", "PYTHONHOME")
_GREY_MODES = ("monochrome", "bi-level", "auto-monochrome", "process-monochrome")


class Plan(NamedTuple):
    """How a job is to be counted."""

    kind: str  # The document's format.
    copies: int  # As the job's options ask of the device.
    repeats: int  # How often the document is sent.
    is_grey: bool
    is_color: bool


def count_or_plan(
    job: Job, prepared: PreparedJob, start: bytes, target: Destination
) -> tuple[dict[str, Any], Plan | None]:
    """Return the job's fields for what is known at once, and a plan if more can be found out.

    `start` is the first piece of what the device has been sent.
    """
    if counted := prepared.page_fields():
        return counted, None
    # A socket or LPD device is never sent a job's IPP options.
    is_raw = target.device.uri.is_raw
    options = Group(GroupTag.JOB) if is_raw else prepared.route.request.group(GroupTag.JOB)
    # With a page range or several pages per side, only the device knows how many sides it prints.
    is_rearranged = "page-ranges" in options.attributes or (options.number("number-up") or 1) > 1
    mode = options.text("print-color-mode")
    plan = Plan(
        kind="" if is_rearranged else kind_of(start),
        copies=max(options.number("copies") or 1, 1),
        repeats=prepared.route.repeats,
        is_grey=mode in _GREY_MODES,
        is_color=mode == "color",
    )
    unknown = {"pages": None, "color_pages": 0 if plan.is_grey else None, "counted_by": ""}
    if plan.kind == "postscript" and len(start) == job.size:  # This takes under a millisecond.
        count = count_pages(io.BufferedReader(io.BytesIO(start), PJL_BYTES))
        return unknown | _fields_for(count, plan), None
    return unknown | {"is_being_counted": bool(plan.kind)}, plan if plan.kind else None


def count_later(job: Job, plan: Plan) -> Callable[[], Coroutine[Any, Any, None]]:
    """Start counting in the background, and return the function that stores the count."""
    job_id = job.pk
    stored = job.document, bytes(job.document_key), job.size
    unpin = documents.pin(job.document)
    counting = pool("counting").submit(_count, *stored, time.monotonic() + LONGEST_SECONDS)
    counting.add_done_callback(lambda _: unpin())

    async def store_count() -> None:
        fields = _fields_for(await asyncio.wrap_future(counting), plan)
        with suppress(Error):  # The job then shows as uncounted.
            await commit_in_database(store.note_count, job_id, **fields)

    return store_count


def _count(name: str, key: bytes, size: int, deadline: float) -> PageCount | None:
    if (seconds := deadline - time.monotonic()) > 0:
        with (
            suppress(StorageError, OSError),
            closing(documents.decrypted(name, key, size)) as read,
        ):
            return _process().count(read, size, seconds)
    return None


def _fields_for(count: PageCount | None, plan: Plan) -> dict[str, Any]:
    """Return the Job fields for a count, or no fields if the count cannot be trusted."""
    # If both the document and the job ask for copies, devices differ in what they do.
    if not count or min(count.copies, plan.copies) > 1:
        return {}
    copies = count.copies * plan.copies * plan.repeats
    if count.pages * copies > _MAX_PAGES:
        return {}
    color_pages = 0 if plan.is_grey else count.color_pages
    if color_pages is None and plan.is_color:
        color_pages = count.pages
    return {
        "pages": count.pages * copies,
        "color_pages": color_pages and color_pages * copies,
        "counted_by": plan.kind,
    }


class CounterProcess:
    """Counts one document at a time. The child is started on first use, and after each failure."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def count(self, chunks: Iterable[bytes], size: int, seconds: float) -> PageCount | None:
        """Return the document's page count, or None if it is not found within `seconds`."""
        if not self._child or self._child.poll() is not None:
            self.close()
            self._child = subprocess.Popen(
                [sys.executable, "-c", _CHILD_CODE, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # pypdf's warnings would quote the document.
                env={name: os.environ[name] for name in _INHERITED_VARIABLES if name in os.environ},
            )
        child = self._child
        answer = b""
        assert child.stdin
        assert child.stdout
        timer = threading.Timer(seconds, child.kill)
        timer.start()
        try:
            with suppress(BrokenPipeError):
                child.stdin.write(b"%d\n" % size)
                child.stdin.writelines(chunks)
                child.stdin.flush()
                answer = child.stdout.readline()
        finally:
            timer.cancel()
            if not answer.endswith(b"\n"):
                self.close()
        counted = json.loads(answer) if answer.endswith(b"\n") else None
        return PageCount(*counted) if counted else None

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with suppress(BrokenPipeError), child:
                child.kill()


@cache
def _process() -> CounterProcess:
    return CounterProcess()


os.register_at_fork(after_in_child=_process.cache_clear)
