"""Sends alerts about printers' faults to their recipients, through the Apprise library.

    _faults ─► _tracking ─► Alert rows ─► _dispatching ─► _messages ─► _sending ─► Apprise

`_faults` reads the present faults from the rows of devices, jobs, printers and PCs. `_tracking`
keeps an Alert row for each recipient and fault, so no alert is lost when the server restarts or a
receiving service fails. `_deletions` ends the alerts of printers that are deleted.
"""

from printers.alerts._dispatching import LOOK_SECONDS, Dispatcher, send_test
from printers.alerts._faults import stuck_printer_ids
from printers.alerts._recipients import URL_FIELDS, set_url, warnings_about
from printers.alerts._sending import DeliveryError

__all__ = [
    "LOOK_SECONDS",
    "URL_FIELDS",
    "DeliveryError",
    "Dispatcher",
    "send_test",
    "set_url",
    "stuck_printer_ids",
    "warnings_about",
]
