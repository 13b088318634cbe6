"""Asks every device for its state, in rounds of a minute."""

import asyncio
import random
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from django.conf import settings
from django.db import Error
from django.db.models import Q
from django.utils import timezone

from printers._revision_cache import fingerprint_of
from printers.background import skipping_bad_row
from printers.database import in_database, write_in_database
from printers.devices import snmp
from printers.devices.device import Device
from printers.devices.state import _observing, _store
from printers.devices.state._observing import Observation, State
from printers.models import DeviceStatus, Printer

POLL_INTERVAL = timedelta(seconds=60)
_SECOND_TRY_SECONDS = 20
_PORT_BESIDE_SNMP_SECONDS = 1800  # Seldom, because a connection may wake a device.
_LONGEST_BUSY_SECONDS = 600  # A device that gives no status for longer needs someone.
_SNMP_STOPPED = "It has stopped answering SNMP, and its port may not be tried."
# A round is spread out, so that it never takes a whole processor from clients.
_TICK_SECONDS, _STARTS_PER_TICK, _AT_ONCE = 0.05, 8, 800
_UNREADABLE = "Its answer could not be read. The server's log has the cause."


def _port_delay() -> float:
    """Spread the devices' first tries out, so that no one round has them all."""
    return random.uniform(0.5, 1) * _PORT_BESIDE_SNMP_SECONDS


@dataclass
class _Target:
    """A device with one login. Printers that share both share their poll."""

    device: Device
    printer_ids: frozenset[int]
    may_try_port: bool
    due_at: float
    is_polling: bool = False
    busy_since: float | None = None
    has_failed: bool = False  # The last poll failed, so one more failure is believed.
    counter_read_on: date | None = None
    port_due_at: float = field(default_factory=lambda: time.monotonic() + _port_delay())


class DevicePoller:
    which = Q()  # The printers to poll.

    def __init__(self) -> None:
        self._stamp: object = None
        self._loaded_at = self._began_at = time.monotonic()
        self._targets: dict[Device, _Target] = {}
        self._running: set[asyncio.Task[None]] = set()
        self._heard: dict[int, tuple[Device, Observation]] = {}

    async def keep_polling(self, seconds: float) -> None:
        """Poll what is due for this long. Polls under way carry on into the next call."""
        heard, self._heard = self._heard, {}
        try:
            await write_in_database(self._exchange_with_database, list(heard.values()))
        except Error:
            self._heard = heard | self._heard
            raise
        now = time.monotonic()
        due = [
            each for each in self._targets.values() if each.due_at <= now and not each.is_polling
        ]
        # A silent device takes longest, so those that were silent last time start first.
        due.sort(key=lambda each: (each.has_failed, -each.due_at))
        deadline = now + seconds  # A slow database must not use the time up.
        while time.monotonic() < deadline:
            for _ in range(min(len(due), _STARTS_PER_TICK, _AT_ONCE - len(self._running))):
                (target := due.pop()).is_polling = True
                self._running.add(task := asyncio.create_task(self._poll(target)))
                task.add_done_callback(self._running.discard)
            await asyncio.sleep(_TICK_SECONDS if due else deadline - time.monotonic())

    async def _poll(self, target: _Target) -> None:
        # All devices share one round, so that a site which goes dark is seen to do so at once.
        now, interval = time.monotonic(), POLL_INTERVAL.total_seconds()
        target.due_at = now + interval - (now - self._began_at) % interval
        seen: Observation | None = Observation(State.UNKNOWN, _UNREADABLE)
        try:
            with skipping_bad_row(target.device.uri):
                seen = await self._believed(target, await _observe(target))
        except Error:
            seen = None
        finally:
            target.is_polling = False
        if seen:
            for printer_id in target.printer_ids:
                self._heard[printer_id] = replace(target.device, printer_id=printer_id), seen

    async def _believed(self, target: _Target, seen: Observation | None) -> Observation | None:
        """Return None for a failure that may pass. The device is then soon asked again."""
        if not seen:
            return None
        if seen.counter_id:
            target.counter_read_on = timezone.localdate()
        is_busy, now = seen.state == State.UNKNOWN and bool(seen.problem), time.monotonic()
        target.busy_since = (target.busy_since or now) if is_busy else None
        if now - (target.busy_since or now) > _LONGEST_BUSY_SECONDS:
            seen = replace(seen, state=State.STOPPED)
        had_failed, target.has_failed = target.has_failed, bool(seen.problem)
        if target.has_failed and await in_database(_may_pass, target, seen, had_failed):
            target.due_at = time.monotonic() + _SECOND_TRY_SECONDS
            return None
        return seen

    def _exchange_with_database(self, heard: list[tuple[Device, Observation]]) -> None:
        _store.record(heard)
        self._load()
        _store.expire()

    def _load(self) -> None:
        stamp = fingerprint_of(Printer.objects.all())
        # Loading again now and then keeps the fault of a printer with invalid settings fresh.
        is_recent = time.monotonic() - self._loaded_at < DeviceStatus.HOLDS_FOR.total_seconds() / 2
        if stamp == self._stamp and is_recent:
            return
        printers = Printer.objects.filter(self.which).order_by()
        printers = printers.only("name", "skip_port_check", *Printer.DEVICE_FIELDS)
        groups, untried = defaultdict(set), set()
        for printer, device in _readable(printers):
            groups[replace(device, printer_id=0)].add(printer.pk)
            if printer.skip_port_check:
                untried.add(device.uri.output_key)
        self._targets = {
            device: self._target(device, frozenset(ids), device.uri.output_key not in untried)
            for device, ids in groups.items()
        }
        self._stamp, self._loaded_at = stamp, time.monotonic()

    def _target(self, device: Device, printer_ids: frozenset[int], may_try_port: bool) -> _Target:
        known = self._targets.get(device)
        if known and printer_ids <= known.printer_ids:
            known.printer_ids, known.may_try_port = printer_ids, may_try_port
            return known
        # A new printer's device is asked at once. One that can only have its port tried waits for
        # a minute, in which its first job or Test connection often tells the same.
        has_only_port = device.uri.is_raw and (not settings.SNMP or device.snmp.version == "off")
        wait = POLL_INTERVAL.total_seconds() if has_only_port else 0
        return _Target(device, printer_ids, may_try_port, due_at=time.monotonic() + wait)


def _readable(printers: Iterable[Printer]) -> Iterable[tuple[Printer, Device]]:
    """Skip a printer with invalid settings, as `update()` and SQL allow, and show it as off."""
    for printer in printers:
        device = None
        with skipping_bad_row(printer):
            try:
                device = Device.of(printer)
            except ValueError as error:
                _store.record_invalid_settings(printer, error)
                raise
        if device:
            yield printer, device


async def _observe(target: _Target) -> Observation | None:
    device, reads_counter = target.device, target.counter_read_on != timezone.localdate()
    if not device.uri.is_raw:
        return await _observing.observe_ipp(device, reads_counter)
    report = None
    with suppress(snmp.SilentError):
        report = await _observing.observe_snmp(device, reads_counter)
    # A device may answer SNMP while its port hangs, so the port is also tried now and then.
    is_port_due = target.has_failed or time.monotonic() >= target.port_due_at
    if report and not is_port_due and not await in_database(_is_shown_as_off, target):
        return report
    if await in_database(_observing.has_jobs_under_way, device):
        return report or await in_database(_seen_by_sender, target)
    if not target.may_try_port:
        return report or await in_database(_seen_without_asking, target)
    target.port_due_at = time.monotonic() + _PORT_BESIDE_SNMP_SECONDS
    contact = await _observing.observe_port(device)
    if not report or not contact.problem:
        return report or contact
    # That a device refuses jobs matters more than that it calls itself ready.
    return contact if report.state in (State.READY, State.UNKNOWN) else report


def _seen_without_asking(target: _Target) -> Observation | None:
    """Return what follows when SNMP is silent, no job waits, and the port may not be tried."""
    former = DeviceStatus.objects.filter(pk__in=target.printer_ids).only("is_by_snmp", "problem")
    if any(each.is_by_snmp or each.problem == _SNMP_STOPPED for each in former):
        return Observation(State.OFF, _SNMP_STOPPED)
    return None


def _is_shown_as_off(target: _Target) -> bool:
    return DeviceStatus.objects.filter(pk__in=target.printer_ids, state=State.OFF).exists()


def _seen_by_sender(target: _Target) -> Observation | None:
    """Return what the device's jobs show, because its port is never tried beside a job."""
    devices = (replace(target.device, printer_id=each) for each in target.printer_ids)
    if faults := _store.faults_of_jobs(devices):
        return next(iter(faults.values()))
    return Observation(State.READY) if _observing.took_job_lately(target.device) else None


def _may_pass(target: _Target, failure: Observation, had_failed: bool) -> bool:
    """Return whether a device that worked at its last poll may only be busy now."""
    working = DeviceStatus.objects.filter(pk__in=target.printer_ids)
    if not working.filter(problem="").exists():
        return False
    return not had_failed or (failure.is_turned_away and _observing.took_job_lately(target.device))
