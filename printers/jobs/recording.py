"""Records what has become of a job at its device, and retries while the database is down."""

import asyncio
import logging
from typing import Any

from django.db import InterfaceError, OperationalError

from printers.jobs import states
from printers.jobs.states import Event, Stage
from printers.models import Job
from printers.runtime.database import commit_in_database

logger = logging.getLogger(__name__)

_RETRY_SECONDS = 1


async def record(job: Job, event: Event, problem: str = "", **changes: Any) -> None:
    """Apply the event to the job, and retry until the database takes the write.

    Giving up would leave a job that has printed in doubt.
    """
    stage = job.stage
    document = job.document
    while True:
        try:
            is_moved = await commit_in_database(states.move, job, event, problem=problem, **changes)
            break
        except (OperationalError, InterfaceError):
            job.enter(stage)  # `move` may have changed the object although the commit failed.
            job.document = document
            await asyncio.sleep(_RETRY_SECONDS)
    if is_moved and job.stage in (Stage.IN_DOUBT, Stage.FAILED):
        logger.warning("Job %d for %s: %s. %s", job.pk, job.device, Stage(job.stage).label, problem)


async def record_doubt(job: Job, problem: str) -> None:
    """Record that the device may have received the whole job, but has not confirmed it."""
    if job.printer.printed_once_sent and job.stage != Stage.CANCELING:
        await record(job, Event.CONFIRM, f"Counted as printed because it was sent. {problem}")
    else:
        await record(job, Event.LOSE_TRACK, problem)
