"""Cancels jobs, for clients and for staff."""

import asyncio
import time

from django.db import transaction
from django.db.models import Q

from printers.jobs import states
from printers.jobs.states import Event, Stage
from printers.models import Job
from printers.runtime.database import in_database, write_in_database

_WAIT_SECONDS = 3


async def cancel_and_wait(job: Job) -> bool:
    """Cancel a job. Return False if it had already ended, or has printed despite the request.

    A job that is under way is stopped by its sender, so this waits a few seconds for the sender. If
    the device is slower than that, the job is left CANCELING.
    """
    if not await write_in_database(request_cancel, job):
        return False
    if job.stage != Stage.CANCELING:
        return True
    deadline = time.monotonic() + _WAIT_SECONDS
    while job.stage == Stage.CANCELING and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
        row = Job.objects.filter(pk=job.pk).values_list("stage", "may_still_print")
        found = await in_database(row.first)
        stage, job.may_still_print = found or (Stage.CANCELED, False)
        job.enter(stage)
    return job.stage != Stage.PRINTED


@transaction.atomic
def request_cancel(job: Job) -> bool:
    """Cancel a job and its further documents. Return whether any of them was unfinished."""
    parts = [job, *Job.objects.unfinished().filter(part_of=job.pk)]
    results = [states.move(part, Event.CANCEL, problem="") for part in parts]
    is_closed = job.is_open and states.move(job, Event.NOTE, Q(is_open=True), is_open=False)
    return is_closed or any(results)
