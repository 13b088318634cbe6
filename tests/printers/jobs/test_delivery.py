"""Sending jobs to devices that misbehave. A job's outcome is never guessed."""

import os
import random
import time
from datetime import timedelta
from uuid import uuid4

import pytest
from django.db import OperationalError
from django.utils import timezone

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.devices import diagnostics, observing, statuses
from printers.devices.device import Device, DeviceError
from printers.jobs import attempt, following, help_desk, lane, sender, store
from printers.jobs.states import Event
from printers.models import DeviceStatus, Job, OutputDevice, Printer, Sender
from printers.protocol.device.uri import DeviceUri
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, JobState, Operation, Status, Tag
from printers.status import status_of
from tests.support.queue import after, setting
from tests.support.strict_devices import KINDS, LpdDevice, OldIppDevice, RawDevice

SMALL, LARGE = random.Random(1).randbytes(20_000), random.Random(2).randbytes(12_000_000)
PAGES = [b"page %d" % number for number in range(8)]
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@pytest.mark.parametrize("refuses", [False, True], ids=["parks", "refuses"])
def test_printers_that_share_a_device_take_turns(queue, connect, kind, refuses):
    with kind(refuses_while_printing=refuses, printing_seconds=0.03) as device:
        printers = [connect(device), connect(device)]
        for number, page in enumerate(PAGES):
            queue.add(printers[number % 2], page)
        seen = set()
        queue.run(lambda: seen.update(queue.told()) or queue.is_done(), senders=2)
    assert (device.printed, device.overlaps) == (PAGES, 0)
    assert (set(queue.stages()), queue.documents()) == ({"printed"}, [])
    assert not any("is off" in each for each in seen)
    assert not DeviceStatus.objects.filter(state="off").exists()


def test_every_spelling_of_a_device_has_one_key():
    def keys(*uris):
        return len({DeviceUri.parse(uri).output_key for uri in uris})

    assert keys("Lab", "socket://lab.:9100/?x", "lab:9100") == 1
    assert keys("ipp://h/printers/A", "http://u@h:631/printers/%61/", "ipps://h/printers/a?x") == 1
    assert keys("socket://[::1]", "socket://[0:0::1]") == keys("lpd://h", "lpd://h:515/LP") == 1
    assert keys("h", "h:9101", "lpd://h/a", "lpd://h/b", "ipp://h/a", "ipp://h/b") == 6


@every_kind
def test_a_job_waits_for_a_device_that_is_off_and_says_so(queue, connect, kind):
    with kind(is_on=False) as device:
        job = queue.add(printer := connect(device), SMALL)

        def look():
            seen = queue.seen_by_client(printer, job)
            assert seen.number("job-state") == JobState.PENDING
            assert seen.text("job-state-message").startswith("Waiting: the printer is off")

        queue.run(
            queue.says("is off"), after(0.8), look, setting(device, is_on=True), queue.is_done
        )
    assert (device.printed, Job.objects.get().attempts) == ([SMALL], 0)


@every_kind
def test_a_busy_device_is_offered_the_job_for_as_long_as_it_takes(queue, connect, kind):
    with kind("ok", *["hang up", "busy"] * 4) as device:
        printer = connect(device)
        queue.add(printer, SMALL)
        queue.add(printer, LARGE)
        queue.run(queue.says("is busy"), queue.is_done)
    assert (device.printed, queue.stages()) == ([SMALL, LARGE], ["printed"] * 2)


@every_kind
def test_a_job_that_broke_off_is_sent_again_a_bounded_number_of_times(queue, connect, kind):
    with kind("reset early", "ok", *["reset early"] * 5) as device:
        printer = connect(device)
        for document in (LARGE, LARGE[1:], SMALL):
            queue.add(printer, document)
        queue.run()
    assert (device.printed, device.offers) == ([LARGE, SMALL], 8)
    assert queue.stages() == ["printed", "failed", "printed"]
    assert len(queue.documents()) == 1


@every_kind
@pytest.mark.parametrize("mode", ["reset late", "lose", "drop unread", "close unread"])
def test_a_job_that_the_device_may_have_is_neither_resent_nor_printed(queue, connect, kind, mode):
    with kind(mode) as device:
        job = queue.add(printer := connect(device), SMALL)
        queue.add(printer, b"next")
        queue.run()
        assert (queue.stages(), device.offers) == (["in_doubt", "printed"], 2)
        seen = queue.seen_by_client(printer, job)
        assert (seen.number("job-state"), seen.text("job-state-message")) == (
            JobState.ABORTED,
            "May not have printed",
        )
        help_desk.reprint(Job.objects.get(pk=job.pk))
        queue.run()
    assert (device.printed[-1], queue.documents()) == (SMALL, [])


@every_kind
@pytest.mark.parametrize("mode", ["reset late", "never close"])
def test_a_switch_keeps_a_device_usable_that_never_confirms(queue, connect, kind, mode):
    with kind(mode, mode, "reset early") as device:
        printer = connect(device, printed_once_sent=True)
        for document in (SMALL, b"next", LARGE):
            queue.add(printer, document)
        queue.run()
    assert (device.printed, queue.stages()) == ([SMALL, b"next", LARGE], ["printed"] * 3)


@every_kind
def test_a_device_that_never_confirms_holds_up_the_next_job_only_briefly(
    queue, connect, kind, monkeypatch
):
    monkeypatch.setattr(attempt, "_CONFIRM_SECONDS", 0.3)
    with kind("never close") as device:
        queue.add(printer := connect(device), SMALL)
        queue.add(printer, b"next")
        queue.run()
    assert (device.printed, queue.stages()) == ([SMALL, b"next"], ["in_doubt", "printed"])
    assert "Count a job as printed once it is sent" in queue.told()[0]


def test_a_socket_device_may_confirm_late(queue, connect, monkeypatch):
    monkeypatch.setattr(attempt, "_CONFIRM_SECONDS", 0.1)
    with RawDevice("stall") as device:
        queue.add(connect(device), SMALL)
        queue.run(queue.says("May not have"), device.released.set, queue.says("Printed"))
    assert (device.printed, queue.documents()) == ([SMALL], [])


def test_a_device_that_is_known_to_be_jammed_is_waited_for(queue, connect, monkeypatch):
    monkeypatch.setattr(attempt, "_CONFIRM_SECONDS", 0.05)
    with RawDevice("stall") as device:
        queue.add(printer := connect(device), SMALL)
        DeviceStatus.objects.create(printer=printer, state="stopped", checked_at=timezone.now())

        def look():
            assert queue.stages() == ["sending"]
            assert "busy with a job" in diagnostics.check_connection(printer)

        queue.run(lambda: device.offers, after(1), look, device.released.set, queue.is_done)
    assert (queue.stages(), device.offers) == (["printed"], 1)


@every_kind
def test_a_stalled_device_delays_no_other_and_its_job_can_be_canceled(queue, connect, kind):
    with kind("stall") as stalled, kind() as other:
        job = queue.add(connect(stalled), LARGE)
        queue.add(connect(other), SMALL)
        queue.run(
            lambda: queue.stages() == ["sending", "printed"],
            lambda: help_desk.cancel(job),
            queue.is_done,
        )
    assert (queue.stages(), stalled.printed, queue.documents()) == (["canceled", "printed"], [], [])


@pytest.mark.parametrize("kind", [LpdDevice, OldIppDevice])
def test_a_job_that_is_refused_for_good_blocks_no_other(queue, connect, kind):
    with kind("refuse") as device:
        queue.add(printer := connect(device), SMALL)
        queue.add(printer, b"next")
        queue.run()
    assert (queue.stages(), device.offers) == (["failed", "printed"], 2)


@pytest.mark.parametrize(
    ("status", "stage", "offers"),
    [
        (0x0500, "in_doubt", 1),
        (0x0406, "printed", 2),
        (0x508, "canceled", 1),
    ],
)
def test_what_an_ipp_status_means(queue, connect, status, stage, offers):
    with OldIppDevice("refuse") as device:
        device.refusal = status
        queue.add(connect(device), SMALL)
        queue.run()
    assert (queue.stages(), device.offers) == ([stage], offers)


@pytest.mark.parametrize("status", [0x0404, 0x050A, 0x050B])
def test_a_temporary_refusal_never_fails_a_job(queue, connect, status):
    with OldIppDevice(*["refuse"] * (attempt.MOST_ATTEMPTS + 1)) as device:
        device.refusal = status
        queue.add(connect(device), SMALL)
        queue.run()
    assert (queue.stages(), device.printed) == (["printed"], [SMALL])


def test_an_old_ipp_device_gets_a_clean_title_and_the_options_and_prints_once(queue, connect):
    with OldIppDevice("malformed") as device:
        options = [Group(GroupTag.JOB, {"copies": values(Tag.INTEGER, 3)})]
        job = queue.add(
            printer := connect(device), b"", Operation.CREATE_JOB, job_name="a\x07b", groups=options
        )
        format_ = {"document_format": "application/pdf", "last_document": True}
        queue.call(printer, Operation.SEND_DOCUMENT, SMALL, job_id=job.pk, **format_)
        queue.run()
    (sent,) = [each for each in device.requests if each.code == Operation.PRINT_JOB]
    assert (device.printed, queue.told()) == ([SMALL], ["Printed. "])
    assert list(sent.operation_group.attributes)[3:] == ["job-name", "document-format"]
    assert (sent.operation_group.text("job-name"), sent.groups[1:]) == ("a b", options)


@pytest.mark.parametrize(
    ("state", "stage"),
    [
        (JobState.COMPLETED, "printed"),
        (JobState.ABORTED, "failed"),
        (JobState.CANCELED, "canceled"),
    ],
)
def test_an_ipp_job_is_followed_to_its_end_across_a_restart(queue, connect, state, stage):
    with OldIppDevice() as device:
        device.later_state = 6
        queue.add(printer := connect(device), SMALL)
        queue.add(printer, b"next")
        queue.run(queue.says("has stopped"), after(0.2))
        assert queue.stages() == ["at_device", "waiting"]
        device.states[1], device.later_state = state, JobState.COMPLETED
        queue.run()
    assert (queue.stages(), device.offers) == ([stage, "printed"], 2)


@pytest.mark.parametrize(
    ("state", "is_off", "stage"),
    [(5, False, "printed"), (5, True, "in_doubt"), (3, False, "in_doubt")],
)
def test_an_ipp_job_that_its_device_forgets(queue, connect, state, is_off, stage):
    with OldIppDevice() as device:
        device.later_state = state
        queue.add(connect(device), SMALL)
        asked = lambda: device.requests and device.requests[-1].code == 9
        outage = [setting(device, is_on=False), queue.says("not answering")] if is_off else []
        back = setting(device, states={}, is_on=True)
        queue.run(lambda: bool(asked()), after(0.1), *outage, back, queue.is_done)
    assert queue.stages() == [stage]


def test_an_ipp_device_that_stays_silent_leaves_its_job_in_doubt(queue, connect, monkeypatch):
    monkeypatch.setattr(following, "_SILENT_SECONDS", 0.3)
    with OldIppDevice() as device:
        device.later_state = JobState.PROCESSING
        queue.add(connect(device), SMALL)
        queue.run(queue.says("At the printer"), setting(device, is_on=False), queue.is_done)
    assert queue.stages() == ["in_doubt"]


def test_a_job_held_at_an_ipp_device_blocks_no_other_and_can_be_canceled_there(queue, connect):
    with OldIppDevice() as device:
        device.later_state = 4
        held = queue.add(printer := connect(device), SMALL)
        queue.run(
            queue.says("releases it there"),
            setting(device, later_state=JobState.COMPLETED),
            lambda: queue.add(printer, b"next"),
            lambda: queue.stages() == ["at_device", "printed"],
            lambda: help_desk.cancel(held),
            queue.is_done,
        )
    assert (queue.stages()[0], device.states[1]) == ("canceled", JobState.CANCELED)


def test_lpd_comes_from_a_low_port_where_that_is_allowed(queue, connect):
    with LpdDevice() as device:
        queue.add(connect(device), SMALL, job_name="a\nPmallory", requesting_user_name="ann")
        queue.run()
    assert (721 <= device.source_ports[0] <= 731) or os.geteuid() != 0
    assert b"\nPann\nJa Pmallory\n" in device.control


def test_held_jobs_wait_and_let_others_pass(queue, connect):
    with RawDevice() as device:
        queue.add(connect(device, holds_jobs=True), b"held")
        queue.add(connect(device), b"other")
        release = lambda: Printer.objects.update(holds_jobs=False)
        queue.run(queue.says("Printed"), after(0.2), queue.says("holding"), release, queue.is_done)
    assert device.printed == [b"other", b"held"]


@pytest.mark.parametrize("change", [{"holds_jobs": True}, {"device_uri": "socket://127.0.0.1:9"}])
def test_a_job_does_not_begin_after_its_printer_has_changed(queue, connect, monkeypatch, change):
    begin = store.begin

    def change_first(*arguments):
        Printer.objects.update(**change)
        return begin(*arguments)

    monkeypatch.setattr(store, "begin", change_first)
    with RawDevice() as device:
        queue.add(connect(device))
        queue.run(lambda: device.offers, after(0.3))
    assert (queue.stages(), device.printed) == (["waiting"], [])


def test_waiting_jobs_follow_their_printer_to_a_new_address(queue, connect):
    with RawDevice(is_on=False) as old, LpdDevice() as new:
        printer = connect(old)
        for page in PAGES[:3]:
            queue.add(printer, page)
        readdress = lambda: Printer.objects.update(device_uri=new.uri)
        queue.run(queue.says("is off"), readdress, queue.is_done)
    assert new.printed == PAGES[:3]


def test_a_printer_with_bad_settings_blocks_no_other_on_its_device(queue, connect):
    with RawDevice() as device:
        queue.add(bad := connect(device), b"bad")
        queue.add(connect(device), b"good")
        Printer.objects.filter(pk=bad.pk).update(certificate_pin="zz")
        repair = lambda: Printer.objects.update(certificate_pin="")
        queue.run(queue.says("Printed"), queue.says("not valid"), repair, queue.is_done)
    assert device.printed == [b"good", b"bad"]


@pytest.mark.parametrize("damage", ["missing", "altered", "cut", "ticket"])
def test_a_damaged_document_fails_alone_and_is_never_sent(queue, connect, damage):
    with RawDevice() as device:
        job = queue.add(printer := connect(device), LARGE[:1_200_000])
        (path,) = queue.documents()
        data = path.read_bytes()
        path.write_bytes(
            {"altered": b"x" + data[1:-1], "cut": data[: 512 * 1024]}.get(damage, data)
        )
        if damage == "missing":
            path.unlink()
        Job.objects.update(ticket=b"x" * 40 if damage == "ticket" else job.ticket)
        queue.add(printer, b"next")
        queue.run()
    assert (queue.stages(), device.printed) == (["failed", "printed"], [b"next"])


def test_a_job_waits_while_storage_is_down(queue, connect):
    def fail(key):
        raise StorageError("Storage failed.")

    with RawDevice() as device:
        queue.add(connect(device), SMALL)
        object_store().read = fail
        repair = lambda: delattr(object_store(), "read")
        queue.run(queue.says("Storage failed"), after(0.8), repair, queue.is_done)
    assert (device.printed, DeviceStatus.objects.get().state) == ([SMALL], "ready")


def test_an_outcome_waits_for_the_database(queue, connect, monkeypatch):
    move, failures = store.move, [OperationalError()] * 3

    def failing_move(job, event, *arguments, **changes):
        is_moved = move(job, event, *arguments, **changes)
        if event.name == "CONFIRM" and failures:
            raise failures.pop()
        return is_moved

    monkeypatch.setattr(lane, "_RECORD_AGAIN_SECONDS", 0.01)
    monkeypatch.setattr(store, "move", failing_move)
    with RawDevice() as device:
        queue.add(connect(device), SMALL)
        queue.run()
    assert (queue.stages(), device.offers, failures) == (["printed"], 1, [])


def test_an_outcome_outlasts_a_failure_of_the_next_jobs_start(queue, connect, monkeypatch):
    move, begin, failures = store.move, store.begin, [OperationalError()]

    def failing_move(job, event, **changes):
        if job.size == 2 and failures:
            raise OperationalError
        return move(job, event, **changes)

    def failing_begin(job, *arguments):
        if job.size == 3 and failures:
            raise failures.pop()
        return begin(job, *arguments)

    monkeypatch.setattr(lane, "_RECORD_AGAIN_SECONDS", 0.2)
    monkeypatch.setattr(store, "move", failing_move)
    monkeypatch.setattr(store, "begin", failing_begin)
    with RawDevice() as device:
        printer = connect(device)
        for size in (1, 2, 3):
            queue.add(printer, bytes(size))
        queue.run()
    assert queue.stages() == ["printed"] * 3


def test_a_dead_senders_job_is_in_doubt_and_its_device_is_taken_over(queue, connect, monkeypatch):
    monkeypatch.setattr(sender, "HEARTBEAT_SECONDS", 0.05)
    with RawDevice() as device:
        job = queue.add(printer := connect(device), SMALL)
        queue.add(printer, b"next")
        store.claim(job.device, other := uuid4())
        Job.objects.filter(pk=job.pk).update(stage="sending")
        wait = after(0.8)
        alive = lambda: Sender.objects.filter(pk=other).update(heartbeats=time.time_ns()) and wait()
        queue.run(alive, lambda: queue.stages() == ["sending", "waiting"], queue.is_done)
    assert (queue.stages(), device.printed) == (["in_doubt", "printed"], [b"next"])
    assert not Sender.objects.exists()


def test_a_sender_that_has_lost_its_claim_begins_no_job(queue, connect):
    with RawDevice(is_on=False) as device:
        queue.add(connect(device))
        other = Sender.objects.create(seen_at=timezone.now() + timedelta(hours=1))
        take = lambda: OutputDevice.objects.update(sender=other)
        on = setting(device, is_on=True)
        queue.run(queue.says("is off"), take, on, lambda: device.offers, after(0.4))
    assert (queue.stages(), device.printed) == (["waiting"], [])


def test_a_stopping_sender_gives_a_stalled_job_back(queue, connect, monkeypatch):
    monkeypatch.setattr(attempt, "_STALLED_SECONDS", 0.2)
    with RawDevice("stall") as device:
        queue.add(connect(device), LARGE)
        queue.run(queue.says("Being sent"))
        assert queue.stages() == ["waiting"]
        device.released.set()
        queue.run()
    assert device.printed == [LARGE]


def test_a_paused_printer_refuses_but_prints_what_it_has_accepted(queue, connect):
    with RawDevice() as device:
        queue.add(printer := connect(device))
        Printer.objects.update(paused=True)
        assert queue.call(printer, Operation.PRINT_JOB, b"x").code == Status.NOT_ACCEPTING_JOBS
        queue.run()
    assert queue.stages() == ["printed"]


def test_a_late_confirmation_calls_off_a_reprint_that_still_waits(queue, connect, monkeypatch):
    monkeypatch.setattr(attempt, "_CONFIRM_SECONDS", 0.1)
    with RawDevice("stall") as device:
        queue.add(connect(device), SMALL)
        held = connect(device, holds_jobs=True)
        move = lambda: help_desk.move(Job.objects.get(), held)
        queue.run(queue.says("May not have"), move, device.released.set, queue.is_done)
    assert (queue.stages(), queue.documents()) == (["printed", "canceled"], [])
    assert "has printed after all" in queue.told()[1]


def test_an_outdated_object_cannot_remove_the_document_of_its_reprint(queue, printer):
    Job.objects.filter(pk=queue.add(printer).pk).update(stage="in_doubt")
    outdated = Job.objects.get()
    help_desk.reprint(Job.objects.get())
    assert store.move(outdated, Event.CONFIRM)
    assert len(queue.documents()) == 1


def test_a_job_that_is_canceled_too_late_says_so(queue, connect):
    with RawDevice("stall") as device:
        job = queue.add(connect(device), SMALL)
        cancel = lambda: help_desk.cancel(job)
        queue.run(queue.says("Being sent"), after(0.3), cancel, queue.is_done)
    assert queue.told()[0].startswith("Cancelled, but it may still print")


@pytest.mark.parametrize("rescue", ["move", "new address"])
def test_a_stalled_job_says_so_and_can_be_rescued(queue, connect, monkeypatch, rescue):
    monkeypatch.setattr(attempt, "_STALLED_SECONDS", 0.3)
    with RawDevice("stall") as jammed, RawDevice() as spare:
        job, other = queue.add(printer := connect(jammed), LARGE), connect(spare)
        queue.add(printer, b"next")
        rescues = {
            "move": lambda: help_desk.move(job, other),
            "new address": lambda: Printer.objects.update(device_uri=spare.uri),
        }
        stopped = queue.says("Waiting: the printer has stopped")
        queue.run(
            stopped,
            rescues[rescue],
            lambda: queue.stages()[0] == "printed",
            jammed.released.set,
            queue.is_done,
        )
    assert (LARGE in spare.printed, LARGE in jammed.printed) == (True, False)


def test_testing_the_connection_does_not_hide_a_refused_queue(queue, connect):
    with LpdDevice() as device:
        device.plan = lambda: "busy"
        queue.add(printer := connect(device))

        def look():
            with pytest.raises(DeviceError) as refusal:
                diagnostics.check_connection(printer)
            assert "queue's name" in refusal.value.detail

        queue.run(queue.says("IT staff must correct"), look)


def test_a_device_that_accepts_no_jobs_is_not_called_busy(queue, connect, ipp_device):
    refusal = lambda request, path: request.code == 2 and b"\2\0\5\6\0\0\0\1\3"
    ipp_device.odd_answer = refusal
    queue.add(connect(ipp_device), b"x")
    accept = lambda: setattr(ipp_device, "odd_answer", lambda request, path: None)
    queue.run(queue.says("IT staff must correct a fault"), accept, queue.is_done)
    assert queue.stages() == ["printed"]


def test_a_printer_that_refused_its_last_job_is_not_ready_until_one_prints(
    queue, connect, ipp_device
):
    def poll():
        seen = observing.Observation.of_description(Group(GroupTag.PRINTER, ipp_device.attributes))
        statuses.record([(Device.of(printer), seen)])
        states.append(status_of(Printer.objects.get()).state)

    ipp_device.odd_answer = lambda request, path: 401
    states, job = [], queue.add(printer := connect(ipp_device))
    poll()
    queue.run(queue.says("must correct"), lambda: help_desk.cancel(job))
    states.append(status_of(Printer.objects.get()).state)
    poll()
    ipp_device.odd_answer = lambda request, path: None
    queue.add(printer)
    queue.run()
    poll()
    assert states == ["ready", "stopped", "unknown", "ready"]


def test_a_device_that_fails_questions_about_a_job_is_not_called_off(queue, connect, ipp_device):
    ipp_device.job_attributes = {"job-state": values(Tag.ENUM, JobState.PROCESSING)}
    ipp_device.odd_answer = lambda request, _: request.code == Operation.GET_JOB_ATTRIBUTES and 500
    queue.add(connect(ipp_device))
    queue.run(queue.says("HTTP 500"), lambda: queue.told()[0].startswith("At the printer. "))
    assert queue.stages() == ["at_device"]
