"""Tells clients without a driver which printers they can use.

`_listing` chooses the printers. They are then given as an answer to CUPS-Get-Printers (`_cups`), as
an Apple profile (`_profile`), as records for an organization's DNS (`_records`), or by multicast
(`_announcing`).
"""

from printers.discovery._announcing import keep_announcing
from printers.discovery._cups import answer_get_printers
from printers.discovery._listing import chosen_printers, usable
from printers.discovery._profile import PROFILE_TYPE, apple_profile
from printers.discovery._records import zone_file

__all__ = [
    "PROFILE_TYPE",
    "answer_get_printers",
    "apple_profile",
    "chosen_printers",
    "keep_announcing",
    "usable",
    "zone_file",
]
