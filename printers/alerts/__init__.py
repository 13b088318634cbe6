"""Tells recipients of faults, through Apprise.

    _faults ─► _tracking ─► Alert rows ─► _dispatching ─► _messages ─► _sending ─► Apprise

`_faults` reads what is wrong now from the rows that others write. `_tracking` keeps an Alert for
each recipient and fault, so a restart or a failing receiver loses nothing.
"""

from printers.alerts._dispatching import LOOK_SECONDS, Dispatcher, send_test
from printers.alerts._recipients import URL_FIELDS, set_url, warnings_about
from printers.alerts._sending import DeliveryError

__all__ = [
    "LOOK_SECONDS",
    "URL_FIELDS",
    "DeliveryError",
    "Dispatcher",
    "send_test",
    "set_url",
    "warnings_about",
]
