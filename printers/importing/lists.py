"""Reads a list of printers from any supported kind of file, and writes one as CSV."""

import re
from collections.abc import Mapping

from django.db.models import QuerySet

from drivers.archives import text
from printers.importing import cups, field_text, group_policy
from printers.importing.headings import COLUMNS
from printers.importing.other_files import explain_text_file
from printers.importing.reading import Sheet, check_size, decoded, read_sheet
from printers.models import Printer
from printers.protocol.errors import FormatError
from printers.protocol.tables import as_csv

_CUPS_SECTION = re.compile(
    r"^[ \t]*<(Default)?(Printer|Class) [^>]+>", re.MULTILINE | re.IGNORECASE
)


def read_list(
    data: bytes, encoding: str = "", chosen: Mapping[str, str] = {}, shares: Mapping[str, str] = {}
) -> Sheet:
    """Read a list of printers: a spreadsheet, CUPS's printers.conf or a Printers.xml.

    `chosen` maps headings to the meanings that staff chose for them. `shares` maps the key of an
    old share to the name of the printer that replaces that share.
    """
    check_size(data)
    start = text.decode(data[:4096]).lstrip("\ufeff \t\r\n")
    if start.startswith(("<?xml", "<Printers", "<!", "<Objs", "<html")):
        if "<Printers" not in start and (refusal := explain_text_file(data)):
            raise FormatError(refusal)
        return group_policy.read(*decoded(data, encoding), shares)
    has_cups_section = _CUPS_SECTION.search(start.replace("\r", "\n"))
    if has_cups_section or start.startswith("# Printer configuration"):
        return cups.read(*decoded(data, encoding))
    return read_sheet(data, encoding, chosen)


def write_sheet(printers: QuerySet[Printer]) -> bytes:
    """Return the printers as CSV that imports again with no changes. It holds no passwords."""
    fields = {*COLUMNS, "driver__name", "profile__name"} - {"driverless"}
    listed = list(printers.select_related(None).select_related("driver", "profile").only(*fields))
    unused = [n for n in field_text.LATER_FIELDS if not any(getattr(p, n) for p in listed)]
    columns = [name for name in COLUMNS if name not in unused]
    return as_csv([columns, *([field_text.as_text(p, n) for n in columns] for p in listed)])
