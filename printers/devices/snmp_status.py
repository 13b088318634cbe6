"""Polls socket:// and lpd:// devices by SNMP. One that is silent has no state, and is not off."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta

from django.conf import settings
from django.db import Error, IntegrityError, transaction
from django.db.models import Count, Q, Sum
from django.utils import timezone

from printers.background import skipping_bad_row
from printers.database import write_in_database
from printers.devices import snmp
from printers.devices.device import Device, SnmpLogin
from printers.devices.status import POLL_INTERVAL, RAW, STATES, knock, readable_devices
from printers.models import DeviceStatus, Printer
from printers.protocol import printer_mib, raw_printer
from printers.protocol.printer_mib import Reading

Agent = tuple[str, SnmpLogin]  # Printers that share a device share its poll.

ANSWER_SECONDS = 3
_LONGEST_POLL_SECONDS = 30
# A round is spread out, so that it never takes a whole processor from clients.
_TICK_SECONDS, _STARTS_PER_TICK, _AT_ONCE = 0.05, 8, 600
_SNMP_HOLDS_FOR, _JOB_HOLDS_FOR = 2.5 * POLL_INTERVAL, timedelta(hours=1)
_WRITTEN = [f.name for f in DeviceStatus._meta.concrete_fields if not f.primary_key]


class SnmpPoller:
    def __init__(self) -> None:
        self._stamp: object = None
        self._printers: dict[Agent, set[Device]] = {}
        self._polled_at: dict[Agent, float] = {}
        self._running: set[asyncio.Task[None]] = set()
        self._heard: dict[Agent, Reading] = {}
        self._refusing: set[int] = set()  # The printers whose last job failed.

    async def keep_polling(self, seconds: float) -> None:
        """Poll what is due for this long. Polls under way carry on into the next call."""
        heard, self._heard = self._heard, {}
        await write_in_database(self._exchange_with_database, heard)
        last_round = time.monotonic() - POLL_INTERVAL.total_seconds()
        due = [a for a in self._printers if self._polled_at.get(a, last_round) <= last_round]
        due.sort(key=lambda agent: self._polled_at.get(agent, last_round - 1e9), reverse=True)
        deadline = time.monotonic() + seconds  # A slow database must not use the time up.
        while time.monotonic() < deadline:
            for _ in range(min(len(due), _STARTS_PER_TICK, _AT_ONCE - len(self._running))):
                self._polled_at[agent := due.pop()] = time.monotonic()
                self._running.add(task := asyncio.create_task(self._poll(agent)))
                task.add_done_callback(self._running.discard)
            await asyncio.sleep(_TICK_SECONDS if due else deadline - time.monotonic())

    async def _poll(self, agent: Agent) -> None:
        with skipping_bad_row(agent[0]), suppress(snmp.SilentError, TimeoutError, Error):
            async with asyncio.timeout(_LONGEST_POLL_SECONDS):
                reading = await snmp.read(*agent, printer_mib.STATE_COLUMNS, ANSWER_SECONDS)
            for device in self._printers.get(agent, ()):
                if device.printer_id in self._refusing:
                    await knock(device)
            self._heard[agent] = reading

    def _exchange_with_database(self, heard: dict[Agent, Reading]) -> None:
        self._load()
        failing = DeviceStatus.objects.filter(state=DeviceStatus.State.OFF)
        self._refusing = set(failing.values_list("pk", flat=True))
        # That a device refuses jobs matters more than that it calls itself ready.
        record(
            (device.printer_id, reading)
            for agent, reading in heard.items()
            for device in self._printers.get(agent, ())
            if device.printer_id not in self._refusing
        )
        _forget_outdated()

    def _load(self) -> None:
        printers = Printer.objects.filter(RAW).exclude(snmp_version="off").order_by()
        stamp = settings.SNMP and Printer.objects.aggregate(Count("pk"), Sum("revision"))
        if not stamp or stamp == self._stamp:
            return
        agents: dict[Agent, set[Device]] = defaultdict(set)
        for device in readable_devices(printers.only("name", *Printer.DEVICE_FIELDS)):
            agents[device.uri.host, device.snmp].add(device)
        # A device with a new printer is asked at once.
        self._polled_at = {
            agent: moment
            for agent, moment in self._polled_at.items()
            if agent in agents and agents[agent] <= self._printers[agent]
        }
        self._printers, self._stamp = dict(agents), stamp


def record(readings: Iterable[tuple[int, Reading]]) -> None:
    """Each is for the printer with that key. One that says nothing of printing is dropped."""
    rows = []
    for printer_id, reading in readings:
        with skipping_bad_row(Printer(name=f"number {printer_id}")):
            if reading.state or reading.supplies:
                rows.append(_status(printer_id, reading))
    if rows:
        with suppress(IntegrityError), transaction.atomic():  # Staff may be deleting a printer.
            DeviceStatus.objects.bulk_create(
                rows, update_conflicts=True, unique_fields=["printer"], update_fields=_WRITTEN
            )


def _status(printer_id: int, reading: Reading) -> DeviceStatus:
    supplies, reasons = reading.supplies, reading.reasons
    markers = raw_printer.marker_attributes(
        supplies, reading.supply_kinds, bool(reading.has_colour)
    )
    return DeviceStatus(
        printer_id=printer_id,
        state=STATES.get(reading.state, DeviceStatus.State.UNKNOWN),
        reasons=reasons,
        supplies=supplies,
        is_low=DeviceStatus.runs_low(supplies, reasons),
        is_by_snmp=True,
        encoded_capabilities=DeviceStatus.encode(markers),
        checked_at=timezone.now(),
    )


def _forget_outdated() -> None:
    now = timezone.now()
    outdated = DeviceStatus.objects.filter(
        Q(is_by_snmp=True, problem="", checked_at__lt=now - _SNMP_HOLDS_FOR)
        | Q(checked_at__lt=now - _JOB_HOLDS_FOR)
    )
    if outdated.exists():
        outdated.delete()
