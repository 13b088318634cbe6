"""Reads what old print servers and Group Policy hold, as the rows of a list of printers."""

import re
from collections.abc import Mapping

from drivers.formats import text
from printers.importers import cups, group_policy
from printers.spreadsheets.reading import Sheet, check_size, decoded, read_sheet

_CUPS_SECTION = re.compile(
    r"^[ \t]*<(Default)?(Printer|Class) [^>]+>", re.MULTILINE | re.IGNORECASE
)


def read_list(data: bytes, encoding: str = "", chosen: Mapping[str, str] = {}) -> Sheet:
    """Any kind of list, known by its content."""
    check_size(data)
    start = text.decode(data[:4096]).lstrip("\ufeff \t\r\n")
    if start.startswith(("<?xml", "<Printers", "<!")):
        return group_policy.read(*decoded(data, encoding))
    if _CUPS_SECTION.search(start.replace("\r", "\n")) or start.startswith(
        "# Printer configuration"
    ):
        return cups.read(*decoded(data, encoding))
    return read_sheet(data, encoding, chosen)
