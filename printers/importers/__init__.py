"""Reads what old print servers and Group Policy hold, as the rows of a list of printers."""

import re
from collections.abc import Mapping

from drivers.formats import text
from printers.importers import cups, group_policy
from printers.protocol.errors import FormatError
from printers.spreadsheets._other_files import what_is_text
from printers.spreadsheets.reading import Sheet, check_size, decoded, read_sheet

_CUPS_SECTION = re.compile(
    r"^[ \t]*<(Default)?(Printer|Class) [^>]+>", re.MULTILINE | re.IGNORECASE
)


def read_list(
    data: bytes, encoding: str = "", chosen: Mapping[str, str] = {}, shares: Mapping[str, str] = {}
) -> Sheet:
    """Read any kind of list. `shares` names the printer for each of some old shares, by its key."""
    check_size(data)
    start = text.decode(data[:4096]).lstrip("\ufeff \t\r\n")
    if start.startswith(("<?xml", "<Printers", "<!", "<Objs", "<html")):
        if "<Printers" not in start and (what := what_is_text(data)):
            raise FormatError(what)
        return group_policy.read(*decoded(data, encoding), shares)
    if _CUPS_SECTION.search(start.replace("\r", "\n")) or start.startswith(
        "# Printer configuration"
    ):
        return cups.read(*decoded(data, encoding))
    return read_sheet(data, encoding, chosen)
