"""The job queue, run in the test's own process."""

import asyncio
import time

from asgiref.sync import async_to_sync

from printers.jobs import sender
from printers.models import Job
from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Operation
from printers.runtime.database import in_database, on_request_thread
from tests.support import ipp_client

PATIENCE = 30  # The seconds that each step may take.


class Queue:
    """Speaks IPP to the views, and runs senders in this thread for as long as a test asks."""

    def __init__(self, client, files):
        self._client, self._files = client, files

    def call(self, printer, operation, document=b"", address="127.0.0.1", **attributes):
        body = ipp_client.request(operation, **attributes).encode() + document
        path = f"/printers/{printer.name}"
        answer = self._client.post(path, body, ipp.MEDIA_TYPE, REMOTE_ADDR=address)
        return ipp.decode([answer.content])

    def add(self, printer, document=b"A page", operation=Operation.PRINT_JOB, **attributes):
        answer = self.call(printer, operation, document, **attributes)
        assert answer.code < 0x100, answer
        return Job.objects.get(pk=answer.group(GroupTag.JOB).number("job-id"))

    def seen_by_client(self, printer, job):
        answer = self.call(printer, Operation.GET_JOB_ATTRIBUTES, job_id=job.pk)
        return answer.group(GroupTag.JOB)

    def run(self, *steps, senders=1):
        """Call each step until it returns something true or None. By default, finish every job."""

        async def run():
            stop = asyncio.Event()
            running = [asyncio.create_task(sender.SendingLoop().run(stop)) for _ in range(senders)]
            try:
                for number, step in enumerate(steps or [self.is_done]):
                    deadline = time.monotonic() + PATIENCE
                    while (result := await in_database(step)) is not None and not result:
                        assert time.monotonic() < deadline, (number, await in_database(self.told))
                        await asyncio.sleep(0.01)
            except BaseException:
                for task in running:
                    task.cancel()
                raise
            stop.set()
            await asyncio.gather(*running)

        with on_request_thread():
            async_to_sync(run)()

    def is_done(self):
        return not Job.objects.unfinished().exists()

    def stages(self):
        return list(Job.objects.order_by("pk").values_list("stage", flat=True))

    def told(self):
        return [f"{job.outcome}. {job.details}" for job in Job.objects.for_display().order_by("pk")]

    def says(self, words):
        return lambda: any(words in each for each in self.told())

    def documents(self):
        return [*self._files.glob("jobs/*"), *self._files.parent.glob("scratch/job-*")]


def after(seconds):
    """Return a step for `queue.run` that lets the sender run for this long."""
    began = []
    return lambda: began.append(time.monotonic()) or began[-1] - began[0] > seconds


def setting(thing, **attributes):
    """Return a step for `queue.run` that sets these attributes."""
    return lambda: vars(thing).update(attributes)
