"""Functions of earlier releases still print, in a program with no server beside it."""

import pytest
from asgiref.sync import async_to_sync

from printers.database import on_request_thread
from printers.devices import (
    help_desk,
    ipp_device,
    ipp_jobs,
    jobs,
    lpd_device,
    socket_device,
    socket_jobs,
)
from printers.devices.device import Device, DeviceError, Document
from printers.endpoints.describe import describe
from printers.endpoints.directory import Directory
from printers.models import Job
from printers.protocol.ipp import IppError
from printers.protocol.ipp_codes import JobState, Operation, Status
from printers.protocol.ipp_requests import Addresses
from tests.support import ipp_client
from tests.support.strict_devices import KINDS, LpdDevice, OldIppDevice, RawDevice

PRINT, HERE = ipp_client.request(Operation.PRINT_JOB), Addresses("ipp://a/p", "", "")


def run(work, *arguments):
    with on_request_thread():
        return async_to_sync(work)(*arguments)


def of_unknown_size(content):
    document = Document.of(content)
    document.size = None
    return document


@pytest.mark.parametrize("kind", KINDS)
def test_perform_returns_once_the_device_has_the_job_and_raises_if_it_cannot(queue, connect, kind):
    perform = (ipp_jobs if kind is OldIppDevice else socket_jobs).perform
    with kind() as device:
        target = Device.of(connect(device))
        assert run(perform, target, PRINT, Document.of(b"one"), HERE).code == Status.OK
        assert device.printed == [b"one"]
    with pytest.raises(DeviceError):
        run(perform, target, PRINT, Document.of(b"two"), HERE)
    assert (Job.objects.latest("pk").is_deferred, Job.objects.filter(stage="waiting").count()) == (
        True,
        0,
    )


def test_the_transports_can_be_called_directly(queue, connect):
    with RawDevice("reset late") as raw, LpdDevice() as lpd, OldIppDevice() as by_ipp:
        targets = [Device.of(connect(each)) for each in (raw, lpd, by_ipp)]
        run(socket_device.send, targets[0], of_unknown_size(b"page"))
        run(lpd_device.send, targets[1], of_unknown_size(b"page"), 1, "ann", "Title")
        answer = run(ipp_device.relay, targets[2], PRINT, of_unknown_size(b"page"), HERE)
    assert (raw.printed, lpd.printed, by_ipp.printed, answer.code) == (*[[b"page"]] * 3, 0)


def test_the_help_desk(queue, connect):
    with OldIppDevice() as device:
        help_desk.print_sample(printer := connect(device), "ann", "")
        assert device.printed[0].startswith(b"%PDF")
    assert "is cancelled" in help_desk.cancel(queue.add(printer))
    entry = run(Directory().find, printer.name)
    answer = run(describe, ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES), entry, "http://a")
    assert answer.groups[1].text("printer-name") == printer.name


def test_a_program_keeps_its_own_records(queue, printer, monkeypatch):
    monkeypatch.setattr(Job, "KEPT", 3)
    for number in range(8):
        job = jobs.new_job(Device.of(printer), PRINT, "127.0.0.1", JobState.ABORTED)
        job.is_deferred = number > 3
        jobs.record(job)
    assert list(Job.objects.order_by("pk").values_list("is_deferred", flat=True)) == [0, 0, 1]

    async def fail():
        raise DeviceError("It is off.")

    job = jobs.record(jobs.new_job(Device.of(printer), PRINT, "", JobState.PROCESSING))
    with pytest.raises(IppError):
        run(jobs.carry, job, Document.of(b""), fail())
    assert run(jobs.quietly, jobs.move, job, [JobState.PROCESSING], JobState.ABORTED)
    assert queue.told()[-1] == "Failed. It is off."
