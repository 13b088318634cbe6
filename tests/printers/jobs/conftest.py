import asyncio
import time

import pytest
from asgiref.sync import async_to_sync
from django.db import transaction

from printers.devices.transports import contract, raw
from printers.jobs import documents, lane, limits, sender
from printers.models import Job
from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Operation
from printers.runtime.database import in_database, on_request_thread
from tests.support import ipp_client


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
            running = [asyncio.create_task(sender.Sender().run(stop)) for _ in range(senders)]
            try:
                for number, step in enumerate(steps or [self.is_done]):
                    deadline = time.monotonic() + 30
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


@pytest.fixture
def queue(db, files, client, monkeypatch):
    """Its waits are short, and what would follow a commit or run in a thread happens at once."""
    pauses = dict.fromkeys(lane._PAUSES, (0.02, 0.1))
    for module, name, value in (
        (transaction, "on_commit", lambda work: work()),
        (documents, "in_background", lambda work, *arguments: work(*arguments)),
        (limits, "_estimates", {}),
        (sender, "SCAN_SECONDS", 0.02),
        (sender, "_SCAN_SHARE", 1),
        (lane, "_PAUSES", pauses),
        (lane, "_UNDECIDED_SECONDS", 0.3),
        (lane, "_BROKEN_PAUSE", 0.01),
        (raw, "_HOLD_SECONDS", 0.6),
        (contract, "_BRIEF_CONFIRM_SECONDS", 0.1),
    ):
        monkeypatch.setattr(module, name, value)
    return Queue(client, files)


@pytest.fixture
def connect(driver, add_printer):
    """Adds a printer for a device."""
    names = (f"p{number}" for number in range(100))
    return lambda device, **fields: add_printer(
        driver, next(names), device_uri=device.uri, **fields
    )
