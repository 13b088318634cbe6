"""What real devices do: they read slowly, close late, hang, lose power, jam and count from 1."""

import random
import time
from datetime import timedelta

import pytest
from django.utils import timezone

from printers import status
from printers.devices import link, observing, statuses
from printers.devices.device import Device
from printers.devices.observing import Observation
from printers.jobs import attempt, following, help_desk, lane, pacing
from printers.models import Job, OutputDevice, Printer
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import JobState, Operation, Tag
from printers.runtime.sockets import Flow
from tests.support.queue import after, setting
from tests.support.strict_devices import KINDS, LpdDevice, OldIppDevice, RawDevice, can_cut_power

SMALL, LARGE = random.Random(1).randbytes(20_000), random.Random(2).randbytes(2_000_000)
STOPPED = 6


def shown_after_a_poll(printer):
    """Return the printer's state after a poll that finds the device's port open."""
    statuses.record([(Device.of(printer), Observation("ready"))])
    return status.status_of(Printer.objects.get(pk=printer.pk)).state


@pytest.mark.parametrize("kind", KINDS)
def test_a_device_that_reads_slowly_has_not_stopped_and_keeps_its_job_over_a_stop(
    queue, connect, kind, monkeypatch
):
    monkeypatch.setattr(attempt, "_STALLED_SECONDS", 1.4)
    with kind("slow") as device:
        device.bytes_per_second = 400_000
        queue.add(connect(device), LARGE[:900_000])
        seen, has_waited = set(), after(1.7)
        queue.run(queue.says("Being sent"), lambda: seen.update(queue.told()) or has_waited())
    assert (seen, device.printed) == ({"Being sent. "}, [LARGE[:900_000]])
    assert queue.stages()[0] in ("printed", "at_device")


@pytest.mark.parametrize("kind", KINDS)
def test_a_device_that_confirms_after_its_last_page_is_waited_for(
    queue, connect, kind, monkeypatch
):
    monkeypatch.setattr(attempt, "_STALLED_SECONDS", 0.1)
    monkeypatch.setattr(attempt, "_UNSURE_SECONDS", 0.5)
    with kind("close late") as device:
        queue.add(printer := connect(device), SMALL)
        queue.add(printer, b"next")

        def look():
            assert (queue.stages(), device.offers) == (["sending", "waiting"], 1)
            assert shown_after_a_poll(printer) == "unknown"

        queue.run(queue.says("has not confirmed"), look, device.released.set, queue.is_done)
    assert (queue.stages(), device.printed) == (["printed"] * 2, [SMALL, b"next"])


def test_a_device_that_never_reads_gets_no_more_jobs_until_it_shows_life(
    queue, connect, monkeypatch
):
    monkeypatch.setattr(attempt, "_CONFIRM_SECONDS", 0.2)
    with RawDevice("stall") as device:
        printer = connect(device)
        for page in (b"first", b"second", b"third"):
            queue.add(printer, page)

        def look():
            assert queue.stages() == ["in_doubt", "waiting", "waiting"]
            assert shown_after_a_poll(printer) == "stopped"

        silent = queue.says("does not react")
        queue.run(silent, after(1), look)
        queue.run(silent, after(0.5), look, device.released.set, queue.is_done)  # A new sender.
    assert device.printed[-2:] == [b"second", b"third"]
    assert shown_after_a_poll(printer) == "ready"


def test_a_device_that_drops_every_job_is_fed_ever_more_slowly(queue, connect, monkeypatch):
    monkeypatch.setattr(pacing, "_DOUBT_PAUSES", (30, 60))
    with LpdDevice(*["lose"] * 4) as device:
        printer = connect(device)
        for _ in range(4):
            queue.add(printer, SMALL)
        queue.run(queue.says("in a row"), after(0.5))
    assert queue.stages() == ["in_doubt", "in_doubt", "waiting", "waiting"]


@pytest.mark.skipif(not can_cut_power(), reason="closing a socket in silence needs CAP_NET_ADMIN")
@pytest.mark.slow
def test_a_power_cut_after_a_long_stall_is_noticed_at_once(queue, connect):
    with RawDevice("power cut") as device:
        # The kernel's own probes for room come after 13 and then 26 seconds.
        device.stall_seconds = 14
        queue.add(connect(device), LARGE * 5)
        began = time.monotonic()
        queue.run()
    assert (device.printed, time.monotonic() - began < 22) == ([LARGE * 5], True)


def test_bytes_that_are_never_acknowledged_break_the_connection(queue, connect, monkeypatch):
    flows = [Flow(1000, 0, link._UNANSWERED_SECONDS + 1)]
    real = Flow.of
    monkeypatch.setattr(Flow, "of", lambda socket: flows.pop() if flows else real(socket))
    with RawDevice() as device:
        queue.add(connect(device), SMALL)
        queue.run()
    assert (device.printed, Job.objects.get().attempts) == ([SMALL], 1)


@pytest.mark.parametrize("is_canceled", [False, True])
def test_a_number_that_a_restarted_device_gives_again_is_not_our_job(queue, connect, is_canceled):
    with OldIppDevice() as device:
        device.marks_jobs, device.later_state = True, STOPPED
        job = queue.add(connect(device), SMALL)
        queue.run(queue.says("has stopped"))
        device.restart()
        device.states[1] = JobState.PROCESSING if is_canceled else JobState.COMPLETED
        device.marks[1] = {
            "job-uuid": values(Tag.URI, "urn:uuid:theirs"),
            "job-impressions-completed": values(Tag.INTEGER, 40),
        }
        if is_canceled:
            help_desk.cancel(job)
        queue.run()
    job.refresh_from_db()
    assert (job.stage, job.pages) == ("canceled" if is_canceled else "in_doubt", None)
    assert Operation.CANCEL_JOB not in [each.code for each in device.requests]


def test_a_job_without_marks_is_in_doubt_after_long_enough_for_a_restart(queue, connect):
    with OldIppDevice() as device:
        device.later_state = STOPPED
        queue.add(connect(device), SMALL)
        queue.run(queue.says("has stopped"))
        device.states[1] = JobState.COMPLETED
        Job.objects.update(seen_at=timezone.now() - timedelta(minutes=5))
        queue.run()
    assert queue.stages() == ["in_doubt"]


def test_a_job_moves_off_a_jammed_device_and_the_next_stays_on_the_server(queue, connect):
    with OldIppDevice() as jammed, OldIppDevice() as spare:
        jammed.later_state = STOPPED
        stuck = queue.add(printer := connect(jammed), SMALL)
        queue.add(printer, b"next")
        target = connect(spare)

        def jam_and_move():
            jammed.described["printer-state"] = values(Tag.ENUM, 5)
            jammed.described["printer-state-reasons"] = values(Tag.KEYWORD, "media-jam-error")
            help_desk.move(stuck, target)

        def mend():
            assert (queue.stages(), jammed.offers) == (["printed", "waiting"], 1)
            jammed.described, jammed.later_state = {}, JobState.COMPLETED

        waits = queue.says("(Paper jam), so its jobs stay on this server")
        moved = lambda: queue.stages()[0] == "printed"
        queue.run(queue.says("has stopped"), jam_and_move, moved, waits, mend, queue.is_done)
    assert (jammed.states[1], spare.printed) == (JobState.CANCELED, [SMALL])
    assert Job.objects.get(pk=stuck.pk).printer == target


def test_a_job_that_its_device_will_not_give_back_is_not_sent_elsewhere(
    queue, connect, monkeypatch
):
    monkeypatch.setattr(following, "_CANCEL_SECONDS", 0.2)
    with OldIppDevice() as device, RawDevice() as spare:
        device.later_state = STOPPED
        job, target = queue.add(connect(device), SMALL), connect(spare)
        off, move = setting(device, is_on=False), lambda: help_desk.move(job, target)
        queue.run(queue.says("has stopped"), off, queue.says("not answering"), move, queue.is_done)
    assert (queue.stages(), spare.offers) == (["in_doubt"], 0)


def test_a_job_that_its_device_holds_is_reported_as_held(queue, connect):
    with OldIppDevice() as device:
        device.later_state = JobState.HELD
        job = queue.add(printer := connect(device), SMALL)
        queue.run(queue.says("held until it is released"))
    seen = queue.seen_by_client(printer, job)
    assert (seen.number("job-state"), seen.text("job-state-reasons")) == (
        JobState.HELD,
        "job-hold-until-specified",
    )


def test_a_clock_that_is_set_back_changes_neither_the_order_nor_a_devices_state(
    queue, connect, monkeypatch
):
    with RawDevice() as device:
        queue.add(printer := connect(device), b"first")
        queue.run()
        device.is_on = False
        queue.add(printer, b"second")
        now = timezone.now
        monkeypatch.setattr(timezone, "now", lambda: now() - timedelta(hours=1))
        queue.add(printer, b"third")
        assert OutputDevice.objects.get().took_job_at
        assert not observing.took_job_lately(Device.of(printer))
        queue.run(after(0.1), queue.says("is off"), setting(device, is_on=True), queue.is_done)
    assert device.printed == [b"first", b"second", b"third"]


@pytest.mark.parametrize(("habit", "is_stuck"), [("slow", False), ("stall", True)])
def test_a_long_job_is_stuck_only_if_the_device_takes_no_more_of_it(
    queue, connect, habit, is_stuck, monkeypatch
):
    monkeypatch.setattr(attempt, "_STALLED_SECONDS", 0.5)
    monkeypatch.setattr(lane, "_PROGRESS_SECONDS", 0.1)
    monkeypatch.setattr(status, "_STUCK_AFTER", timedelta(seconds=1))
    with RawDevice(habit) as device:
        device.bytes_per_second = 700_000
        queue.add(connect(device), LARGE)

        def look():
            assert bool(status.standing_queues(Printer.objects.all())) == is_stuck

        queue.run(after(2.2), look)


def jam(device):
    device.described["printer-state"] = values(Tag.ENUM, 5)
    device.described["printer-state-reasons"] = values(Tag.KEYWORD, "media-jam-error")


def test_a_job_that_a_jammed_device_forgets_has_not_printed(queue, connect):
    with OldIppDevice() as device:
        device.later_state = JobState.PROCESSING
        queue.add(connect(device), SMALL)
        at_device = lambda: queue.stages() == ["at_device"]
        queue.run(at_device, lambda: jam(device), device.states.clear, queue.is_done)
    assert queue.stages() == ["in_doubt"]


def test_the_printer_shows_at_once_what_its_job_finds(queue, connect):
    with OldIppDevice() as device:
        device.later_state = STOPPED
        queue.add(printer := connect(device), SMALL)
        statuses.record([(Device.of(printer), Observation("ready"))])
        shows = lambda state: lambda: status.status_of(Printer.objects.get()).state == state
        mend = lambda: device.states.update({1: JobState.PROCESSING})
        off = setting(device, is_on=False)
        queue.run(shows("stopped"), mend, shows("ready"), off, queue.says("not answering"))
    assert queue.stages() == ["at_device"]


def test_a_job_without_marks_is_not_cancelled_after_its_device_was_off(queue, connect):
    with OldIppDevice() as device:
        device.later_state = STOPPED
        job = queue.add(connect(device), SMALL)
        off, on = setting(device, is_on=False), setting(device, is_on=True)
        away = off, queue.says("not answering"), on, queue.says("has stopped")

        def cancel():
            help_desk.cancel(job)

        queue.run(queue.says("has stopped"), *away, cancel, queue.is_done)
    assert (device.states[1], Job.objects.get().may_still_print) == (STOPPED, True)


def test_a_held_job_is_cancelled_when_its_device_is_back(queue, connect, monkeypatch):
    monkeypatch.setattr(following, "_CANCEL_SECONDS", 0.2)
    with OldIppDevice() as device:
        device.marks_jobs, device.later_state = True, JobState.HELD
        job = queue.add(connect(device), SMALL)
        off, on = setting(device, is_on=False), setting(device, is_on=True)

        def cancel():
            help_desk.cancel(job)

        away = off, lambda: "not answering" in Job.objects.get().problem, cancel, after(0.8), on
        queue.run(queue.says("held until"), *away, queue.is_done)
    assert device.states[1] == JobState.CANCELED


def test_a_job_that_a_stop_cuts_short_is_sent_again(queue, connect, monkeypatch):
    monkeypatch.setattr(lane, "FINISH_SECONDS", 0.1)
    with RawDevice("slow") as device:
        device.bytes_per_second = 1_000_000
        queue.add(connect(device), LARGE * 4)
        queue.run(queue.says("Being sent"))
        assert queue.stages() == ["waiting"]
