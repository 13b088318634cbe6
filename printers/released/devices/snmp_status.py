"""Polls socket:// and lpd:// devices. See `printers.devices.state`."""

from collections.abc import Iterable

from printers.devices import state
from printers.devices.device import Device, SnmpLogin
from printers.devices.state._observing import SNMP_ANSWER_SECONDS
from printers.models import Printer
from printers.protocol.printer_mib import Reading
from printers.released.devices.status import RAW

Agent = tuple[str, SnmpLogin]
ANSWER_SECONDS = SNMP_ANSWER_SECONDS


class SnmpPoller(state.DevicePoller):
    which = RAW


def record(readings: Iterable[tuple[int, Reading]]) -> None:
    """Store each (printer ID, reading), except readings that hold no state and no supplies."""
    seen = {key: state.Observation.of_reading(reading) for key, reading in readings}
    printers = Printer.objects.filter(pk__in=seen)
    state.record([(Device.of(each), found) for each in printers if (found := seen[each.pk])])
