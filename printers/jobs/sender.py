"""Finds the devices that have jobs, and runs a lane for each. Many senders can run at once."""

import asyncio
import time
from collections import defaultdict
from contextlib import suppress
from uuid import uuid4

from django.db import Error
from django.db.models import Count, Max

from printers.jobs import claims, states
from printers.jobs.attempt import output_key_of
from printers.jobs.lane import Lane
from printers.jobs.states import Stage
from printers.models import Job, Printer
from printers.runtime.database import in_database, write_in_database
from printers.runtime.loops import Loop, log_seldom

SCAN_SECONDS = 0.5
# A long queue is scanned less often, so that scanning takes only this share of a processor.
_SCAN_SHARE = 0.01
_LONGEST_REST_SECONDS = 5

# For each device with work, a value that changes whenever its jobs or their printers do.
Work = dict[str, set[tuple[object, ...]]]


class Sender:
    """Sends jobs to every device that no other sender has claimed, or only to `only_device`."""

    def __init__(self, only_device: str | None = None) -> None:
        self._id = uuid4()
        self._only_device = only_device
        self._lanes: dict[str, tuple[Lane, asyncio.Task[None]]] = {}
        self._work: Work = {}
        self._held_by_others: set[str] = set()
        self._heartbeat = claims.Heartbeat(self._id)
        self._is_stopping = False
        self._next_scan_at = 0.0

    async def run(self, stop: asyncio.Event) -> None:
        """Send jobs until `stop` is set. Then finish those that are being sent, and return."""
        loops = [
            Loop("sending jobs", pause=SCAN_SECONDS).run(self._scan),
            Loop("renewing claims on devices", pause=claims.HEARTBEAT_SECONDS).run(self._beat),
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
                await write_in_database(claims.unregister, self._id)

    def wake(self, device_key: str) -> None:
        """Tell the device's lane that its jobs have changed, or start a lane if it has none."""
        if device_key in self._lanes:
            lane, _ = self._lanes[device_key]
            lane.notifier.notify()
        elif device_key not in self._held_by_others and not self._is_stopping:
            lane = Lane(device_key, self._id)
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
            jobs = Job.objects.filter(printer=printer_id).exclude(device=device_key)
            await write_in_database(states.reroute_all, jobs, device_key)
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
        jobs = Job.objects.filter(stage__in=[Stage.WAITING, *Job.STARTED])
        jobs = jobs.filter(device=self._only_device) if self._only_device else jobs
        queues = list(
            jobs.values_list("stage", "device", "printer").annotate(Count("pk"), Max("pk"))
        )
        work: Work = defaultdict(set)
        misrouted = {}
        printers = _printers([printer_id for _, _, printer_id, _, _ in queues])
        for stage, key, printer_id, *contents in queues:
            uri, holds_jobs, revision = printers.get(printer_id, ("", True, 0))
            if stage == Stage.WAITING and (current := output_key_of(uri)) not in (None, key):
                misrouted[printer_id] = str(current)
            elif "://" in key and not (stage == Stage.WAITING and holds_jobs):
                work[key].add((stage, printer_id, revision, *contents))
        self._held_by_others = claims.held_by_others(self._id) if work else set()
        rest = (time.thread_time() - began) / _SCAN_SHARE
        self._next_scan_at = time.monotonic() + min(rest, _LONGEST_REST_SECONDS)
        return dict(work), misrouted

    async def _beat(self) -> None:
        """Write a heartbeat, unless the sender is idle and so has no device to keep."""
        if self._lanes or self._work:
            await write_in_database(self._heartbeat.beat)


def _printers(ids: list[int]) -> dict[int, tuple[str, bool, int]]:
    """Return each printer's device address, whether it holds jobs, and its revision, by ID."""
    printers = Printer.objects.order_by().filter(pk__in=set(ids))
    rows = printers.values_list("pk", "device_uri", "holds_jobs", "revision")
    return {pk: (uri, holds_jobs, revision) for pk, uri, holds_jobs, revision in rows}
