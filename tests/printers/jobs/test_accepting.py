"""Accepting jobs: what the client is told, and what is stored by then."""

import gzip
import os
import random
import shutil
import zlib
from datetime import timedelta
from functools import partial

import pytest
from django.db import OperationalError

from printers.jobs import accepting, documents, limits, operations, store, tickets
from printers.models import Job
from printers.protocol.ipp import Group, Value, values
from printers.protocol.ipp.codes import GroupTag, JobState, Operation, Status, Tag
from tests.support import ipp_client
from tests.support.strict_devices import RawDevice

PRINT, CREATE, SEND = Operation.PRINT_JOB, Operation.CREATE_JOB, Operation.SEND_DOCUMENT
DOCUMENT = random.Random(1).randbytes(1_200_000)
FRAME = 512 * 1024 - 16


@pytest.fixture
def device():
    with RawDevice() as device:
        yield device


@pytest.fixture
def printer(connect, device):
    return connect(device)


def test_a_document_is_synced_and_encrypted_before_its_row(queue, printer, monkeypatch, client):
    steps, fsync, create = [], os.fsync, store.create
    monkeypatch.setattr(os, "fsync", lambda file: steps.append("sync") or fsync(file))
    monkeypatch.setattr(store, "create", lambda job: steps.append("row") or create(job))
    job = queue.add(printer, b"Salaries " * 99, job_name="Salaries")
    (stored,) = queue.documents()
    assert steps == ["sync"] * 3 + ["row"]  # The new folder, the file, and the file's name.
    assert b"Salaries" not in stored.read_bytes() + bytes(job.ticket) + job.name.encode()
    assert queue.seen_by_client(printer, job).text("job-name") == "Salaries"
    for path in (f"files/{job.document}", f"{job.document * 2}.webpnp", f"jobs/{job.pk}"):
        assert client.get(f"/printers/{printer.name}/{path}").status_code == 404


def test_documents_of_every_size_arrive_whole(queue, printer, device):
    sizes = [1, 2, FRAME - 1, FRAME, FRAME + 1, 2 * FRAME, len(DOCUMENT)]
    for size in sizes:
        queue.add(printer, DOCUMENT[:size])
    queue.run()
    assert device.printed == [DOCUMENT[:size] for size in sizes]
    assert (set(queue.stages()), queue.documents()) == ({"printed"}, [])


def test_an_empty_job_is_not_sent(queue, printer, device):
    job = queue.add(printer, b"")
    assert (job.outcome, job.details, job.document) == ("Nothing to print", Job.WAS_EMPTY, "")
    assert (queue.documents(), device.offers) == ([], 0)


def test_compressed_documents_are_unpacked(queue, printer, device):
    zeros = bytes(3 * 1024**2)
    queue.add(printer, gzip.compress(DOCUMENT) + gzip.compress(zeros), compression="gzip")
    queue.add(printer, zlib.compress(zeros, wbits=-15), compression="deflate")
    queue.run()
    assert device.printed == [DOCUMENT + zeros, zeros]


@pytest.mark.parametrize(
    ("compression", "document", "status"),
    [
        ("gzip", gzip.compress(DOCUMENT)[:-9], Status.COMPRESSION_ERROR),
        ("gzip", b"Plain text", Status.COMPRESSION_ERROR),
        ("gzip", gzip.compress(bytes(9_000_000)), Status.TOO_LARGE),
        ("none", DOCUMENT * 2, Status.TOO_LARGE),
        ("compress", b"x", Status.COMPRESSION_NOT_SUPPORTED),
    ],
)
def test_a_refused_document_leaves_nothing(queue, printer, settings, compression, document, status):
    settings.MAX_JOB_MB = 2
    assert queue.call(printer, PRINT, document, compression=compression).code == status
    assert (queue.stages(), queue.documents()) == ([], [])


@pytest.mark.parametrize(("setting", "value"), [("MAX_QUEUE_JOBS", 10), ("MAX_QUEUE_MB", 4.1)])
def test_each_share_of_the_queue_is_enforced(queue, connect, device, settings, setting, value):
    setattr(settings, setting, value)
    printers, page = [connect(device) for _ in range(6)], bytes(400_000)

    def send(printer, pc):
        answer = queue.call(printers[printer], PRINT, page, address=f"10.0.0.{pc}")
        return answer.code, answer.operation_group.text("status-message").partition(".")[0]

    assert [send(0, 0), send(0, 0)] == [(0, "")] * 2
    assert send(1, 0) == (Status.BUSY, "Too much is waiting from this PC")
    assert [send(0, 1), send(0, 1)] == [(0, "")] * 2  # One PC alone cannot fill a printer.
    assert send(0, 2) == (Status.BUSY, "Too much is waiting for this printer")
    assert {send(n, n) for n in (2, 2, 3, 3, 4, 4)} == {(0, "")}
    assert send(5, 5) == (Status.BUSY, "Too much is waiting on the server")
    assert len(queue.documents()) == 10
    queue.run()
    assert send(0, 0) == (0, "")


def test_failed_jobs_count_against_their_pc_and_not_their_printer(queue, printer, settings):
    settings.MAX_QUEUE_JOBS = 5
    for address in ("10.0.0.1", "10.0.0.2"):
        queue.add(printer, address=address)
    Job.objects.update(stage="failed")
    assert queue.call(printer, PRINT, b"x", address="10.0.0.1").code == Status.BUSY
    assert queue.call(printer, PRINT, b"x", address="10.0.0.3").code == Status.OK


def test_a_forged_proxy_header_gains_no_second_share(queue, printer, settings, client):
    settings.MAX_QUEUE_JOBS = 5
    queue.add(printer)
    client.defaults["HTTP_X_FORWARDED_FOR"] = "10.0.0.9"
    assert queue.call(printer, PRINT, b"x").code == Status.BUSY


def test_a_job_through_an_unlisted_proxy_is_not_for_other_addresses(queue, printer, client):
    client.defaults["HTTP_X_FORWARDED_FOR"] = "10.0.0.9"
    job = queue.add(printer, job_name="Salaries")
    assert "job-name" not in queue.seen_by_client(printer, job).attributes
    cancel = lambda address: queue.call(printer, Operation.CANCEL_JOB, b"", address, job_id=job.pk)
    assert [cancel("127.0.0.2").code, cancel("127.0.0.1").code] == [Status.NOT_AUTHORIZED, 0]


def test_one_pc_has_only_so_many_open_jobs_and_cancels_them_in_batches(queue, printer, monkeypatch):
    monkeypatch.setattr(limits, "MOST_OPEN_JOBS", 5)
    monkeypatch.setattr(operations, "_CANCELED_AT_ONCE", 2)
    assert [queue.call(printer, CREATE).code for _ in range(6)] == [0] * 5 + [Status.BUSY]
    other = queue.add(printer, b"", CREATE, address="10.0.0.2")
    assert queue.call(printer, Operation.CANCEL_MY_JOBS).code == Status.OK
    assert list(Job.objects.unfinished()) == [other]


def test_uploads_in_other_processes_count_against_a_share(queue, printer, settings):
    settings.MAX_QUEUE_MB = 10
    arriving = documents.Draft("127.0.0.1")
    arriving.write(bytes(1_500_000))
    packed = gzip.compress(bytes(1_000_000))
    assert queue.call(printer, PRINT, packed, compression="gzip").code == Status.BUSY
    assert queue.call(printer, PRINT, packed, "10.0.0.2", compression="gzip").code == Status.OK
    arriving.discard()


def test_one_pc_leaves_others_as_much_of_the_disk_as_it_takes(queue, printer, monkeypatch):
    queue.add(printer, DOCUMENT)
    monkeypatch.setattr(documents, "room_on_disk", lambda: 1_000_000)
    limits._estimates.clear()
    assert queue.call(printer, PRINT, b"x").code == Status.BUSY
    assert queue.call(printer, PRINT, b"x", "10.0.0.2").code == Status.OK


@pytest.mark.parametrize("operation", [Operation.VALIDATE_JOB, CREATE, PRINT])
def test_a_job_that_says_it_is_too_large_is_refused_at_once(queue, printer, operation):
    assert queue.call(printer, operation, job_k_octets=3_000_000).code == Status.TOO_LARGE


def test_a_full_queue_refuses_before_the_document_is_sent(queue, printer, settings):
    settings.MAX_QUEUE_JOBS = 5
    job = queue.add(printer, b"", CREATE)
    assert {queue.call(printer, each).code for each in (CREATE, Operation.VALIDATE_JOB)} == {0x507}
    assert queue.call(printer, SEND, b"x", job_id=job.pk, last_document=True).code == Status.OK


def test_a_client_keeps_its_job_while_the_disk_is_full(queue, printer, monkeypatch):
    usage = shutil.disk_usage("/")._replace(free=1_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert queue.call(printer, PRINT, DOCUMENT).code == Status.SERVICE_UNAVAILABLE
    assert (queue.stages(), queue.documents()) == ([], [])


def test_a_client_keeps_its_job_while_the_database_fails(queue, printer, monkeypatch):
    def fail(job):
        raise OperationalError

    monkeypatch.setattr(store, "create", fail)
    assert queue.call(printer, PRINT, DOCUMENT).code == Status.SERVICE_UNAVAILABLE
    assert queue.documents() == []


def test_a_commit_that_comes_too_late_is_called_off(queue, printer, monkeypatch):
    monkeypatch.setattr(accepting, "COMMIT_SECONDS", 0)
    assert queue.call(printer, PRINT, DOCUMENT).code == Status.BUSY
    assert (queue.stages(), queue.documents()) == ([], [])


def test_an_open_job_joins_the_queue_when_its_document_has_arrived(queue, printer, device):
    named = {"job_id": queue.add(printer, b"", CREATE).pk, "last_document": True}
    queue.add(printer, b"second")
    assert queue.call(printer, SEND, b"first", **named).code == Status.OK
    queue.run()
    assert device.printed == [b"second", b"first"]
    assert queue.call(printer, SEND, b"late", **named).code == Status.NOT_POSSIBLE
    assert (queue.stages(), queue.documents()) == (["printed"] * 2, [])


@pytest.mark.parametrize("earlier", [0, 1])
def test_a_refused_document_aborts_its_job(queue, printer, settings, earlier):
    settings.MAX_JOB_MB, job = 1, queue.add(printer, b"", CREATE)
    send = partial(queue.call, printer, SEND, job_id=job.pk)
    for _ in range(earlier):
        send(b"first", last_document=False)
    assert send(DOCUMENT, last_document=True).code == Status.TOO_LARGE
    queue.run()
    seen = queue.seen_by_client(printer, job)
    assert seen.number("job-state") == JobState.ABORTED
    assert "over the limit" in seen.text("job-state-message")
    assert send(b"late", last_document=True).code == Status.NOT_POSSIBLE


def test_a_document_that_is_put_off_makes_the_next_create_job_wait(
    queue, printer, settings, device, monkeypatch
):
    settings.MAX_QUEUE_MB = 10
    queue.add(printer, DOCUMENT)
    job = queue.add(printer, b"", CREATE)
    send = partial(queue.call, printer, SEND, DOCUMENT[1:], job_id=job.pk, last_document=True)
    assert send().code == Status.BUSY
    assert Job.objects.unfinished().count() == 1
    assert queue.call(printer, Operation.GET_JOB_ATTRIBUTES, job_id=job.pk).code == Status.NOT_FOUND
    assert queue.call(printer, CREATE).code == Status.BUSY
    monkeypatch.setattr(accepting, "_PAUSE_AFTER_BUSY", timedelta())
    assert queue.call(printer, CREATE).code == Status.BUSY  # There is still no room for it.
    queue.run()
    assert send().code == Status.OK  # A client may also send only the document again.
    queue.run()
    assert (device.printed, queue.stages()) == ([DOCUMENT, DOCUMENT[1:]], ["printed"] * 2)


def test_a_fault_of_storage_makes_the_next_create_job_pause(queue, printer, monkeypatch):
    job = queue.add(printer, b"", CREATE)
    with monkeypatch.context() as patch:
        patch.setattr(documents, "room_on_disk", lambda: -1)
        answer = queue.call(printer, SEND, b"x", job_id=job.pk, last_document=True)
    assert (answer.code, queue.call(printer, CREATE).code) == (Status.SERVICE_UNAVAILABLE, 0x507)


def test_a_job_that_is_canceled_during_its_upload_keeps_no_document(queue, printer, monkeypatch):
    job, check = queue.add(printer, b"", CREATE), accepting.limits.check_room

    def cancel_first(*arguments):
        Job.objects.update(stage="canceled", is_open=False)
        return check(*arguments)

    monkeypatch.setattr(accepting.limits, "check_room", cancel_first)
    answer = queue.call(printer, SEND, b"x", job_id=job.pk, last_document=True)
    assert (answer.code, queue.documents()) == (Status.NOT_POSSIBLE, [])


def test_a_job_of_several_documents_ends_with_its_last(queue, printer, device):
    job = queue.add(printer, b"", CREATE)

    def send(document, is_last):
        return queue.call(printer, SEND, document, job_id=job.pk, last_document=is_last).code

    def state():
        listed = queue.call(printer, Operation.GET_JOBS).groups[1:]
        return queue.seen_by_client(printer, job).number("job-state"), len(listed)

    assert send(b"one", False) == Status.OK
    queue.run()
    assert state() == (JobState.PROCESSING, 1)
    assert [send(b"two", False), send(b"", True), send(b"late", True)] == [0, 0, 0x0404]
    assert state() == (JobState.PENDING, 1)
    queue.run()
    assert (state(), device.printed) == ((JobState.COMPLETED, 0), [b"one", b"two"])


def test_canceling_a_job_cancels_its_further_documents(queue, printer):
    job = queue.add(printer, b"", CREATE)
    for is_last in (False, True):
        queue.call(printer, SEND, b"page", job_id=job.pk, last_document=is_last)
    assert queue.call(printer, Operation.CANCEL_JOB, job_id=job.pk).code == Status.OK
    assert (queue.stages(), queue.documents()) == (["canceled"] * 2, [])


@pytest.mark.parametrize(
    ("sent", "clean"),
    [
        (Value(Tag.NAME, b"a\nb\x1b\0c"), "a b c"),
        (Value(Tag.NAME, "Büro €".encode("cp1252")), "Büro €"),
        (Value(Tag.TEXT, "é".encode() * 200), "é" * 127),
        (Value(Tag.NAME_WITH_LANGUAGE, b"\0\2de\0\3a\tb"), "a b"),
        (Value(Tag.NAME, b"\x07"), "Untitled"),
    ],
)
def test_titles_are_cleaned(sent, clean):
    request = ipp_client.request(PRINT, groups=[Group(GroupTag.JOB, {"job-name": [sent]})])
    request.operation_group.attributes |= {"job-name": [sent], "document-name": [sent]}
    found = [items for g in tickets.ticket_for(request).groups for items in g.attributes.values()]
    assert found[-3:] == [values(Tag.NAME, clean)] * 3


def test_only_the_scopes_without_a_fresh_estimate_are_measured(queue, printer, monkeypatch):
    queue.add(printer)
    measured, measure = [], limits._measure
    monkeypatch.setattr(limits, "_measure", lambda scope: measured.append(scope) or measure(scope))
    monkeypatch.setattr(limits, "_surely_fits", lambda scope, size, shares: scope[0] == "printer")
    limits.check_room(Job(printer=printer, source="127.0.0.5"), 1)
    assert measured == [limits._SERVER, ("address", "127.0.0.5")]


def test_the_rest_of_a_job_can_be_cancelled_after_its_first_document_has_printed(queue, printer):
    job = queue.add(printer, b"", CREATE)
    for document in (b"first", b"second"):
        queue.call(printer, SEND, document, job_id=job.pk, last_document=document == b"second")
    Job.objects.filter(pk=job.pk).update(stage="printed")
    assert queue.call(printer, Operation.CANCEL_JOB, job_id=job.pk).code == Status.OK
    assert queue.stages() == ["printed", "canceled"]


def test_a_document_in_an_unknown_compression_ends_its_open_job(queue, printer):
    named = {"job_id": queue.add(printer, b"", CREATE).pk, "last_document": True}
    answer = queue.call(printer, SEND, b"x", compression="compress", **named)
    assert (answer.code, queue.stages()) == (Status.COMPRESSION_NOT_SUPPORTED, ["failed"])
