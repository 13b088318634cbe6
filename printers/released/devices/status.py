"""Polls IPP devices, and notes whether a device answers. See `printers.devices.state`."""

from django.db.models import Q

from printers.database import write_in_database
from printers.devices import state
from printers.devices.device import Device
from printers.devices.state import POLL_INTERVAL
from printers.devices.state._observing import STATES

__all__ = ["POLL_INTERVAL", "RAW", "STATES", "Poller", "knock", "poll", "record_contact"]

RAW = Q(device_uri__startswith="socket:") | Q(device_uri__startswith="lpd:")


class Poller(state.DevicePoller):
    which = ~RAW


async def poll(device: Device) -> None:
    await write_in_database(state.record, [(device, await state.observe_ipp(device))])


async def knock(device: Device) -> None:
    """Try a connection to the device's port, and store whether the device answered."""
    await write_in_database(state.record, [(device, await state.observe_port(device))])


def record_contact(device: Device, problem: str) -> None:
    state.record_contact(device, problem)
