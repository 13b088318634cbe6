"""Asks every device for its state, in rounds of a minute."""

import asyncio
import random
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import NamedTuple

from django.conf import settings
from django.db import Error
from django.utils import timezone

from printers.devices import observing, snmp, statuses
from printers.devices.device import Device
from printers.devices.observing import Observation, State
from printers.models import DeviceStatus, Printer
from printers.runtime.database import in_database, write_in_database
from printers.runtime.loops import skipping_bad_row
from printers.runtime.revision_cache import RevisionCache

POLL_INTERVAL = timedelta(seconds=60)
_SECOND_TRY_SECONDS = 20
# How often the port of a device that answers SNMP is tried. A connection may wake a device.
_PORT_BESIDE_SNMP_SECONDS = 1800
_LONGEST_BUSY_SECONDS = 600  # A device that says it is busy for longer needs attention.
# `_seen_without_asking` recognizes this text in a stored status.
_SNMP_STOPPED = "The device has stopped answering SNMP, and port checks are turned off for it."
# A round is spread out, so that it never takes a whole processor from clients.
_TICK_SECONDS = 0.05
_STARTS_PER_TICK = 9
_MOST_AT_ONCE = 800
_UNREADABLE = "The device's answer could not be read. The server's log has the cause."


def _port_delay() -> float:
    """Return a random wait for a device's first port check, so that no round has them all."""
    return random.uniform(0.5, 1) * _PORT_BESIDE_SNMP_SECONDS


class _PollSettings(NamedTuple):
    device: Device  # It names no printer, so that printers with the same device compare equal.
    skips_port_check: bool


@dataclass
class _Target:
    """One device with one login. Printers that have both in common share one poll."""

    device: Device
    printer_ids: frozenset[int]
    may_try_port: bool
    due_at: float
    is_polling: bool = False
    busy_since: float | None = None
    has_failed: bool = False  # The last poll failed, so another failure is stored.
    counter_read_on: date | None = None
    port_due_at: float = field(default_factory=lambda: time.monotonic() + _port_delay())


class DevicePoller:
    def __init__(self) -> None:
        self._printers: RevisionCache[int, _PollSettings] = RevisionCache()
        self._loaded_at = self._began_at = time.monotonic()
        self._targets: dict[Device, _Target] = {}
        self._running: set[asyncio.Task[None]] = set()
        self._unsaved: dict[int, tuple[Device, Observation]] = {}

    async def keep_polling(self, seconds: float) -> None:
        """Store the results so far, and start the polls that are due, for this many seconds.

        Polls that are under way carry on during the next call.
        """
        unsaved, self._unsaved = self._unsaved, {}
        try:
            await write_in_database(self._save_and_reload, list(unsaved.values()))
        except Error:
            self._unsaved = unsaved | self._unsaved
            raise
        now = time.monotonic()
        due = [
            each for each in self._targets.values() if each.due_at <= now and not each.is_polling
        ]
        # A silent device takes longest, so devices that failed last time are popped first.
        due.sort(key=lambda each: (each.has_failed, -each.due_at))
        # The time counts from here, so that a slow database cannot use it up.
        deadline = now + seconds
        while time.monotonic() < deadline:
            for _ in range(min(len(due), _STARTS_PER_TICK, _MOST_AT_ONCE - len(self._running))):
                target = due.pop()
                target.is_polling = True
                task = asyncio.create_task(self._poll(target))
                self._running.add(task)
                task.add_done_callback(self._running.discard)
            await asyncio.sleep(_TICK_SECONDS if due else deadline - time.monotonic())

    async def _poll(self, target: _Target) -> None:
        # All devices share one round, so that a building's outage shows for all its devices at
        # once.
        now = time.monotonic()
        interval = POLL_INTERVAL.total_seconds()
        target.due_at = now + interval - (now - self._began_at) % interval
        seen: Observation | None = Observation(State.UNKNOWN, _UNREADABLE)
        try:
            with skipping_bad_row(target.device.uri):
                seen = await self._confirmed(target, await _observe(target))
                if seen and seen.state != State.OFF:
                    place = await observing.place_of(target.device)
                    seen = replace(seen, sighting=seen.sighting._replace(place=place))
        except Error:
            seen = None
        finally:
            target.is_polling = False
        if seen:
            for printer_id in target.printer_ids:
                self._unsaved[printer_id] = replace(target.device, printer_id=printer_id), seen

    async def _confirmed(self, target: _Target, seen: Observation | None) -> Observation | None:
        """Return the observation to store, or None for a failure that may be transient.

        After such a failure, the device is soon polled again.
        """
        if not seen:
            return None
        if seen.counter_id:
            target.counter_read_on = timezone.localdate()
        now = time.monotonic()
        is_busy = seen.state == State.UNKNOWN and bool(seen.problem)
        target.busy_since = (target.busy_since or now) if is_busy else None
        if now - (target.busy_since or now) > _LONGEST_BUSY_SECONDS:
            seen = replace(seen, state=State.STOPPED)
        had_failed = target.has_failed
        target.has_failed = bool(seen.problem)
        if target.has_failed and await in_database(_may_be_transient, target, seen, had_failed):
            target.due_at = time.monotonic() + _SECOND_TRY_SECONDS
            return None
        return seen

    def _save_and_reload(self, unsaved: list[tuple[Device, Observation]]) -> None:
        statuses.record(unsaved)
        self._load()
        statuses.expire()

    def _load(self) -> None:
        # Read every printer again now and then. That renews the status of a printer with invalid
        # settings, which would otherwise expire.
        if time.monotonic() - self._loaded_at > DeviceStatus.HOLDS_FOR.total_seconds() / 2:
            self._printers = RevisionCache()
            self._loaded_at = time.monotonic()
        if self._printers.refresh(Printer.objects.order_by(), _read_settings):
            self._group_by_device()

    def _group_by_device(self) -> None:
        groups = defaultdict(set)
        port_check_skipped = set()
        for printer_id, (device, skips_port_check) in self._printers.values.items():
            groups[device].add(printer_id)
            if skips_port_check:
                port_check_skipped.add(device.key)
        self._targets = {
            device: self._target(device, frozenset(ids), device.key not in port_check_skipped)
            for device, ids in groups.items()
        }

    def _target(self, device: Device, printer_ids: frozenset[int], may_try_port: bool) -> _Target:
        known = self._targets.get(device)
        if known and printer_ids <= known.printer_ids:
            known.printer_ids, known.may_try_port = printer_ids, may_try_port
            return known
        # A new printer's device is polled at once. If only a port check is possible, the poll waits
        # a minute, because a first job or Test connection often gives the same answer by then.
        has_only_port = device.uri.is_raw and (not settings.SNMP or device.snmp.version == "off")
        wait = POLL_INTERVAL.total_seconds() if has_only_port else 0
        return _Target(device, printer_ids, may_try_port, due_at=time.monotonic() + wait)


def _read_settings(printer_ids: list[int]) -> dict[int, _PollSettings]:
    """Return how to poll each printer. A printer with invalid settings is stored as off instead.

    `update()` and SQL skip validation, so such printers can exist.
    """
    printers = Printer.objects.filter(pk__in=printer_ids).order_by()
    found = {}
    for printer in printers.only(
        "name", "skip_port_check", "device_traits", *Printer.DEVICE_FIELDS
    ):
        with skipping_bad_row(printer):
            try:
                device = replace(Device.of(printer), printer_id=0)
            except ValueError as error:
                statuses.record_invalid_settings(printer, error)
                raise
            found[printer.pk] = _PollSettings(device, printer.skip_port_check)
    return found


async def _observe(target: _Target) -> Observation | None:
    """Poll one device by the best means allowed. Return None if nothing could be learned."""
    device = target.device
    reads_counter = target.counter_read_on != timezone.localdate()
    if not device.uri.is_raw:
        return await observing.observe_ipp_and_snmp(device, reads_counter)
    report = None
    with suppress(snmp.SilentError):
        report = await observing.observe_snmp(device, reads_counter)
    # A device may answer SNMP while its port hangs, so the port is also tried now and then.
    is_port_due = target.has_failed or time.monotonic() >= target.port_due_at
    if report and not is_port_due and not await in_database(_is_shown_as_off, target):
        return report
    if await in_database(observing.has_jobs_under_way, device):
        return report or await in_database(_seen_by_sender, target)
    if not target.may_try_port:
        return report or await in_database(_seen_without_asking, target)
    target.port_due_at = time.monotonic() + _PORT_BESIDE_SNMP_SECONDS
    contact = await observing.observe_port(device)
    if not report or not contact.problem:
        return report or contact
    # A port that refuses connections outweighs an SNMP report that shows no fault or job.
    return contact if report.state in (State.READY, State.UNKNOWN) else report


def _seen_without_asking(target: _Target) -> Observation | None:
    """Return the state when SNMP is silent, no job waits, and port checks are turned off.

    A device that used to answer SNMP counts as off. Nothing is known of any other device.
    """
    former = DeviceStatus.objects.filter(pk__in=target.printer_ids).only("is_by_snmp", "problem")
    if any(each.is_by_snmp or each.problem == _SNMP_STOPPED for each in former):
        return Observation(State.OFF, _SNMP_STOPPED)
    return None


def _is_shown_as_off(target: _Target) -> bool:
    return DeviceStatus.objects.filter(pk__in=target.printer_ids, state=State.OFF).exists()


def _seen_by_sender(target: _Target) -> Observation | None:
    """Return what the device's jobs show, because its port is never tried while it has jobs."""
    devices = (replace(target.device, printer_id=each) for each in target.printer_ids)
    if faults := statuses.faults_of_jobs(devices):
        return next(iter(faults.values()))
    return Observation(State.READY) if observing.took_job_lately(target.device) else None


def _may_be_transient(target: _Target, failure: Observation, had_failed: bool) -> bool:
    """Return whether a device that worked at its last poll may only be busy now."""
    working = DeviceStatus.objects.filter(pk__in=target.printer_ids)
    if not working.filter(problem="").exists():
        return False
    return not had_failed or (failure.is_turned_away and observing.took_job_lately(target.device))
