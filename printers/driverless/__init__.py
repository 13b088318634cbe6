"""Lets clients print without a vendor's driver.

A `Setup` says which formats a printer accepts, from the printer's row alone. It is the one answer
to "Does this printer work without a driver?". `_attributes` describes the printer to IPP clients,
and `_routing` decides how each of their jobs reaches the device.
"""

from printers.driverless._attributes import Knowledge
from printers.driverless._routing import (
    ONLY_DRIVERLESS,
    Route,
    format_of,
    route,
    unsupported_options,
)
from printers.driverless._setup import NEEDS, Setup, advice_on, traits_of
from printers.driverless._vendor_ppds import load_ppd, ppd_for

__all__ = [
    "NEEDS",
    "ONLY_DRIVERLESS",
    "Knowledge",
    "Route",
    "Setup",
    "advice_on",
    "format_of",
    "load_ppd",
    "ppd_for",
    "route",
    "traits_of",
    "unsupported_options",
]
