"""The released names for socket and LPD devices' job operations. See `printers.jobs`."""

from printers.protocol.raw_printer import CAPABILITIES
from printers.released.devices._bridge import perform
from printers.released.devices.jobs import tidy

__all__ = ["CAPABILITIES", "perform", "tidy"]
