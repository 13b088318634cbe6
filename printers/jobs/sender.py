"""Finds the devices that have jobs, and runs a lane for each. Many senders can run at once.

Under `wprn serve` a sender is a process of its own, and elsewhere a thread.
"""

import asyncio
import gc
import signal
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any
from uuid import uuid4

import uvloop
from django.db import Error
from django.db.models.fields.json import KT

from printers.jobs import store, upkeep
from printers.jobs.converting import Converter
from printers.jobs.lane import FINISH_SECONDS, Lane
from printers.jobs.states import Stage
from printers.models import Printer
from printers.protocol.device.uri import key_of
from printers.runtime import waking
from printers.runtime.database import in_database, write_in_database
from printers.runtime.loops import Loop, log_seldom

SCAN_SECONDS = 0.5
HEARTBEAT_SECONDS = 2
# A long queue is scanned less often, so that scanning takes only this share of a processor.
_SCAN_SHARE = 0.01
_LONGEST_REST_SECONDS = 5

# For each device with work, a value that changes whenever its jobs or their printers do.
Work = dict[str, set[tuple[object, ...]]]


class SendingLoop:
    """Sends jobs to every device that no other sender has claimed."""

    def __init__(self) -> None:
        self._id = uuid4()
        self._converter = Converter()
        self._lanes: dict[str, tuple[Lane, asyncio.Task[None]]] = {}
        self._work: Work = {}
        self._held_by_others: set[str] = set()
        self._heartbeat = store.Heartbeat(self._id)
        self._is_stopping = False
        self._next_scan_at = 0.0

    async def run(self, stop: asyncio.Event) -> None:
        """Send jobs until `stop` is set. Then finish those that are being sent, and return."""
        loops = [
            Loop("sending jobs", pause=SCAN_SECONDS).run(self._scan),
            Loop("renewing claims on devices", pause=HEARTBEAT_SECONDS).run(self._beat),
        ]
        tasks = [asyncio.create_task(loop) for loop in loops]
        try:
            await stop.wait()
            self._is_stopping = True
            for lane, _ in self._lanes.values():
                lane.stop()
            await asyncio.gather(*self._lane_tasks())
        finally:
            everything = [*tasks, *self._lane_tasks()]
            for task in everything:
                task.cancel()
            await asyncio.gather(*everything, return_exceptions=True)
            with suppress(Error):
                await write_in_database(store.unregister, self._id)

    def wake(self, device_key: str) -> None:
        """Tell the device's lane that its jobs have changed, or start a lane if it has none."""
        if device_key in self._lanes:
            lane, _ = self._lanes[device_key]
            lane.notifier.notify()
        elif device_key not in self._held_by_others and not self._is_stopping:
            lane = Lane(device_key, self._id, self._converter)
            self._lanes[device_key] = lane, asyncio.create_task(self._run_lane(device_key, lane))

    def _lane_tasks(self) -> list["asyncio.Task[None]"]:
        return [task for _, task in self._lanes.values()]

    async def _run_lane(self, device_key: str, lane: Lane) -> None:
        try:
            await lane.run()
        except Exception as error:  # The next scan starts a new lane.
            log_seldom(f"Sending to {device_key} failed, and will be tried again", error)
        finally:
            del self._lanes[device_key]

    async def _scan(self) -> None:
        """Reroute the jobs of printers with a new address, and wake the lanes with new work."""
        if time.monotonic() < self._next_scan_at:
            return
        work, misrouted = await in_database(self._find_work)
        for printer_id, device_key in misrouted.items():
            await write_in_database(store.reroute, printer_id, device_key)
        before = self._work
        self._work = work
        for key in work.keys() | (before.keys() & self._lanes.keys()):
            if key not in self._lanes or work.get(key) != before.get(key):
                self.wake(key)

    def _find_work(self) -> tuple[Work, dict[int, str]]:
        """Return each device's work, and the printers whose jobs wait for the wrong device.

        The second result maps such a printer's ID to the key of its current device.
        """
        began = time.thread_time()
        queues = store.queues()
        work: Work = defaultdict(set)
        misrouted = {}
        printers = _printers([printer_id for _, _, printer_id, _, _ in queues])
        for stage, key, printer_id, *contents in queues:
            current, holds_jobs, revision = printers.get(printer_id, ("", True, 0))
            if stage == Stage.WAITING and current not in ("", key):
                misrouted[printer_id] = current
            elif "://" in key and not (stage == Stage.WAITING and holds_jobs):
                work[key].add((stage, printer_id, revision, *contents))
        self._held_by_others = store.claimed_by_others(self._id) if work else set()
        rest = (time.thread_time() - began) / _SCAN_SHARE
        self._next_scan_at = time.monotonic() + min(rest, _LONGEST_REST_SECONDS)
        return dict(work), misrouted

    async def _beat(self) -> None:
        """Write a heartbeat, unless the sender is idle and so has no device to keep."""
        if self._lanes or self._work:
            await write_in_database(self._heartbeat.beat)


def _printers(ids: list[int]) -> dict[int, tuple[str, bool, int]]:
    """Return the key of each printer's device, whether it holds jobs, and its revision, by ID."""
    printers = Printer.objects.order_by().filter(pk__in=set(ids))
    rows = printers.values_list(
        "pk", "device_uri", KT("device_traits__alias"), "holds_jobs", "revision"
    )
    return {
        pk: (alias or key_of(uri), holds_jobs, revision)
        for pk, uri, alias, holds_jobs, revision in rows
    }


# How long a stopping sender may take to finish its jobs. This is within the time that `wprn serve`
# gives its processes to end.
_GRACE_SECONDS = FINISH_SECONDS + 10


def expect_sender_process() -> None:
    """Prepare for `run_sender` in a child process. Call this before forking any child.

    The children inherit the socket through which they wake the sender.
    """
    waking.open_channel()


def run_sender() -> None:
    """Send jobs until SIGTERM or SIGINT, and then finish those that are being sent."""

    async def run() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        await _send_until(stop)

    gc.freeze()  # Everything loaded by now is permanent, so the garbage collector can skip it.
    gc.set_threshold(20_000)  # By default it would run several times for each job.
    uvloop.run(run())


def start_sender_thread() -> Callable[[], None]:
    """Start a sender in this process, unless it has one. Return a function that stops it."""
    if waking.is_open():
        return lambda: None
    waking.open_channel()
    loop = uvloop.new_event_loop()
    stop = asyncio.Event()
    thread = threading.Thread(
        target=loop.run_until_complete, args=[_send_until(stop)], name="sender", daemon=True
    )
    thread.start()

    def stop_and_wait() -> None:
        if thread.is_alive():
            loop.call_soon_threadsafe(stop.set)
            thread.join()

    # By the time of `atexit`, Python has shut down the thread pools that the sender needs.
    threading._register_atexit(stop_and_wait)  # type: ignore[attr-defined]
    return stop_and_wait


async def _send_until(stop: asyncio.Event) -> None:
    """Run a sender and the housekeeping loops until `stop` is set."""
    sender = SendingLoop()
    finish = asyncio.Event()

    def on_wake() -> None:
        for device_key in set(waking.woken_devices()):
            sender.wake(device_key)

    asyncio.get_running_loop().add_reader(waking.open_channel(), on_wake)
    housekeeping = [asyncio.create_task(each) for each in _housekeeping_loops()]
    running = asyncio.create_task(sender.run(finish))
    await stop.wait()
    for each in housekeeping:
        each.cancel()
    await asyncio.sleep(SCAN_SECONDS)  # One more scan lets a job that was just accepted begin.
    finish.set()
    with suppress(TimeoutError):
        await asyncio.wait_for(running, _GRACE_SECONDS)


def _housekeeping_loops() -> list[Coroutine[Any, Any, object]]:
    sweeper = upkeep.Sweeper()
    return [
        Loop("ending overdue jobs", pause=10).run(upkeep.end_overdue_jobs_if_any),
        Loop("recording usage", pause=1).run(upkeep.record_usage_if_any),
        Loop("removing leftover documents", pause=60, stale_after=3600).run(sweeper.sweep),
    ]
