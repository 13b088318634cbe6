"""Time limits, the clean-up, and what /healthz and the metrics say."""

import os
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync
from django.utils import timezone

from drivers.storage.base import StorageError
from printers.jobs import documents, upkeep
from printers.models import DeviceStatus, Job, OutputDevice, Printer, Sender
from printers.protocol import ipp
from printers.protocol.ipp.codes import Operation, Status
from printers.runtime.database import on_request_thread
from printers.serving.describe import encoded_description
from printers.serving.details import DetailsCache
from printers.serving.directory import Directory
from tests.support import ipp_client


def age(**period):
    """Make every job this old, and run the clean-up."""
    then = timezone.now() - timedelta(**period)
    Job.objects.update(seen_at=then)
    Job.objects.exclude(queued_at=None).update(queued_at=then)
    upkeep.tidy()


def run(work, *arguments):
    with on_request_thread():
        return async_to_sync(work)(*arguments)


def test_a_job_waits_three_days_and_its_document_stays_one_more(queue, printer):
    queue.add(printer)
    age(hours=71)
    assert queue.stages() == ["waiting"]
    age(hours=73)
    assert queue.told() == ["Failed. The job could not be sent to the device within 72 hours."]
    age(hours=23)
    assert len(queue.documents()) == 1
    age(hours=25)
    assert (queue.stages(), queue.documents()) == (["failed"], [])
    age(days=8)
    assert queue.stages() == []


def test_a_job_that_its_client_abandons_is_closed(queue, printer):
    empty, begun = (queue.add(printer, b"", Operation.CREATE_JOB) for _ in range(2))
    queue.call(printer, Operation.SEND_DOCUMENT, b"x", job_id=begun.pk, last_document=False)
    age(minutes=4)
    assert queue.stages() == ["incoming", "waiting"]
    age(minutes=6)
    assert queue.stages() == ["failed", "waiting"]
    for job in (empty, begun):
        late = queue.call(printer, Operation.SEND_DOCUMENT, b"x", job_id=job.pk, last_document=True)
        assert late.code == Status.NOT_POSSIBLE


def test_only_settled_jobs_are_pruned(queue, printer, monkeypatch):
    monkeypatch.setattr(Job, "KEPT", 2)
    stages = ["waiting", "sending", "at_device", "in_doubt"]
    for stage in stages:
        Job.objects.filter(pk=queue.add(printer).pk).update(stage=stage)
    printed = [queue.add(printer, b"").pk for _ in range(4)]
    upkeep.tidy()
    assert queue.stages() == [*stages, "printed", "printed"]
    assert Job.objects.filter(pk__in=printed[2:]).count() == 2


def test_a_document_without_a_row_goes_once_its_row_is_overdue(queue, printer, monkeypatch):
    queue.add(printer)
    orphan, arriving, sweeper = documents.Draft(), documents.Draft(), upkeep.Sweeper()
    for draft in (orphan, arriving):
        draft.write(bytes(600_000))
    orphan.store()
    for path in queue.documents():
        os.utime(path, (0, 0))
    run(sweeper.sweep)
    assert len(queue.documents()) == 3
    monkeypatch.setattr(upkeep, "_ORPHAN_SECONDS", 0)
    run(sweeper.sweep)
    assert sorted(path.name[-32:] for path in queue.documents()) == sorted(
        [Job.objects.get().document, arriving.name]
    )
    arriving.discard()


@pytest.fixture
def health(client, monkeypatch):
    monkeypatch.setattr(upkeep._probe, "fresh_seconds", 0)
    monkeypatch.setattr("printers.runtime.storage_probe._WAIT_SECONDS", 30)
    return lambda: ((answer := client.get("/healthz")).status_code, answer.text.strip())


def test_health_tries_to_store_a_job_and_leaves_nothing(queue, files, health):
    assert (health(), queue.documents()) == ((200, "ok"), [])
    (files / "jobs").rmdir()
    (files / "jobs").touch()
    assert (health()[0], health()[1][:23]) == (503, "No job can be accepted.")


def test_health_reports_jobs_that_nothing_sends(queue, printer, health, client, settings):
    queue.add(printer)
    assert health() == (200, "ok")
    age(minutes=2)
    assert "no server is sending" in health()[1]
    Sender.objects.create(seen_at=timezone.now())
    assert health() == (200, "ok")
    settings.METRICS_TOKEN = "token"
    metrics = client.get("/metrics", headers={"Authorization": "Bearer token"}).text
    assert 'wprn_jobs{state="waiting"} 1' in metrics
    assert "wprn_oldest_job_age_seconds 12" in metrics


def test_health_reports_that_every_build_has_failed(queue, driver, add_printer, health, served):
    add_printer(driver, "one")
    served(add_printer(driver, "two"))
    Printer.objects.named("one").update(build_state="failed", build_error="No room.")
    assert health() == (200, "ok")
    Printer.objects.update(build_state="failed", build_error="No room.")
    assert health() == (
        503,
        "No printer's driver download could be prepared. One of the errors: No room.",
    )


def test_health_reports_a_stale_loop(queue, health, monkeypatch):
    monkeypatch.setattr("wprn_site.server.monitoring.stale_loops", lambda: ["polling devices"])
    assert (health()[0], "polling devices" in health()[1]) == (503, True)


def test_a_printer_is_described_with_no_query_and_stays_fresh(
    queue, printer, django_assert_num_queries, monkeypatch
):
    directory, cache = Directory(), DetailsCache()
    entry = run(directory.find, printer.name)

    def described(request_id=1, **attributes):
        request = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES, **attributes)
        request.request_id = request_id
        answer = ipp.decode([run(encoded_description, request, entry, "http://a", cache)])
        assert answer.request_id == request_id
        return answer.groups[1]

    assert described().number("printer-state") == 3
    with django_assert_num_queries(0), monkeypatch.context() as patch:
        patch.setattr("time.time", lambda: 1234)
        assert described(2).number("printer-up-time") == 1234
        assert described(requested_attributes="printer-name").attributes.keys() == {"printer-name"}
    queue.add(printer)
    reasons = ["media-jam", "spool-area-full"]
    DeviceStatus.objects.create(
        printer=printer, state="stopped", reasons=reasons, checked_at=timezone.now()
    )
    run(cache._refresh)
    assert [described().number(each) for each in ("printer-state", "queued-job-count")] == [3, 1]
    assert described().texts("printer-state-reasons") == ["media-jam"]


def test_only_devices_without_a_printer_or_a_sender_are_forgotten(queue, printer):
    OutputDevice.objects.create(key="idle")
    OutputDevice.objects.create(key=printer.device.output_key, identity={"serial": "7"})
    OutputDevice.objects.create(key="claimed", sender=Sender.objects.create(seen_at=timezone.now()))
    upkeep.tidy()
    assert {each.key for each in OutputDevice.objects.all()} == {
        "claimed",
        printer.device.output_key,
    }


def test_the_sweeper_removes_nothing_from_another_databases_storage(queue, monkeypatch):
    def refuse():
        raise StorageError("This storage belongs to another database.")

    (theirs := documents.Draft()).write(b"x")
    theirs.store()
    monkeypatch.setattr(upkeep, "_ORPHAN_SECONDS", 0)
    monkeypatch.setattr("printers.persistence.mark.require_own_storage", refuse)
    with pytest.raises(StorageError):
        run(upkeep.Sweeper().sweep)
    assert len(queue.documents()) == 1


def test_trimming_a_busy_printers_history_keeps_an_address_shared(queue, printer, monkeypatch):
    monkeypatch.setattr(Job, "KEPT", 2)
    for user in ("ann", "bob", "bob", "bob", "bob"):
        queue.add(printer, b"", requesting_user_name=user)
    upkeep.tidy()
    assert list(Job.objects.order_by("pk").values_list("user", flat=True)) == ["ann", "bob", "bob"]
