"""Counts a job's pages from its document while the job prints. Printing never waits for this."""

import asyncio
import os
import time
from collections.abc import Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import cache
from typing import Any, NamedTuple

from django.db import Error

from drivers.storage.base import StorageError
from printers.devices.device import Device
from printers.jobs import documents, states
from printers.jobs.counter_process import CounterProcess
from printers.models import Job
from printers.protocol.documents.page_counts import PageCount, kind_of
from printers.protocol.ipp import Group, Message
from printers.protocol.ipp.codes import GroupTag
from printers.runtime.database import commit_in_database

# A document is counted within this time of the start of its job, or never. A printed job's document
# is removed only after the count, so this must stay well below the time after which
# `_tidying.Sweeper` takes the document for an orphan.
LONGEST_SECONDS = 30
_MAX_PAGES = 2**31 - 1
_GREY_MODES = ("monochrome", "bi-level", "auto-monochrome", "process-monochrome")


class Plan(NamedTuple):
    """How a job is to be counted."""

    kind: str  # The document's format, or empty if its pages cannot be counted.
    copies: int
    is_grey: bool
    is_color: bool

    @property
    def is_countable(self) -> bool:
        return bool(self.kind)

    @property
    def fields(self) -> dict[str, Any]:
        """Return the values that the job's row has until the count arrives."""
        unknown = {"pages": None, "color_pages": 0 if self.is_grey else None, "counted_by": ""}
        return unknown | {"is_being_counted": self.is_countable}


def plan_for(ticket: Message, start: bytes, device: Device) -> Plan:
    """Decide how to count a job, from its options and the first bytes of its document."""
    # A socket or LPD device is never sent a job's IPP options.
    options = Group(GroupTag.JOB) if device.uri.is_raw else ticket.group(GroupTag.JOB)
    # With a page range or several pages per side, only the device knows how many sides it prints.
    is_rearranged = "page-ranges" in options.attributes or (options.number("number-up") or 1) > 1
    mode = options.text("print-color-mode")
    kind = "" if is_rearranged else kind_of(start)
    copies = max(options.number("copies") or 1, 1)
    return Plan(kind, copies, is_grey=mode in _GREY_MODES, is_color=mode == "color")


def start_counting(job: Job, plan: Plan) -> Coroutine[Any, Any, None]:
    """Start counting, and return the coroutine that stores the count."""
    job_id = job.pk
    deadline = time.monotonic() + LONGEST_SECONDS
    unpin = documents.pin(job.document)
    counting = _thread().submit(_count, job.document, bytes(job.document_key), job.size, deadline)
    counting.add_done_callback(lambda _: unpin())

    async def store() -> None:
        fields = _fields_for(await asyncio.wrap_future(counting), plan)
        with suppress(Error):  # The job then shows as uncounted.
            await commit_in_database(states.note_count, job_id, **fields)

    return store()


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
    copies = count.copies * plan.copies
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


@cache
def _thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, "counting")


@cache
def _process() -> CounterProcess:
    return CounterProcess()


os.register_at_fork(after_in_child=_thread.cache_clear)
os.register_at_fork(after_in_child=_process.cache_clear)
