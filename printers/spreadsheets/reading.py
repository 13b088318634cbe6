"""Reads a list of printers from CSV as spreadsheets and PowerShell really save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from drivers.formats import text
from printers import plain_values
from printers.models import Printer
from printers.plain_values import squeezed
from printers.protocol.errors import FormatError

LARGEST_FILE = 16 * 1024**2
MOST_ROWS = 20_000
COLUMNS = ("name", "driver", *plain_values.FIELDS[1:], "profile")
PORT_NAME = "port_name"  # Get-Printer's column, from which a device URI can often be told.

_HEADINGS = {squeezed(name): name for name in (*COLUMNS, *Printer.SNMP_PASSWORDS, PORT_NAME)} | {
    "snmpcommunity": "snmp_password",
    "printer": "name",
    "printername": "name",
    "drivername": "driver",
    "uri": "device_uri",
    "deviceurl": "device_uri",
    "port": PORT_NAME,
    "colour": "color",
    "papersize": "paper",
}
CODE_PAGES = (*text.ANSI_CODE_PAGES, "cp850")  # The last is Excel's "CSV (MS-DOS)".
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_SPREADSHEET_FILES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Export puts an apostrophe before whatever a spreadsheet would run.
FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")


@dataclass(frozen=True)
class Row:
    number: int
    cells: dict[str, str]
    problem: str = ""


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]
    encoding: str
    ignored_columns: list[str]


def read_sheet(data: bytes, encoding: str = "") -> Sheet:
    if len(data) > LARGEST_FILE:
        raise FormatError(f"The file is past the limit of {LARGEST_FILE >> 20} MiB. Split it.")
    if data.startswith(_SPREADSHEET_FILES):
        raise FormatError("This is a workbook or an archive. Save the sheet as CSV UTF-8.")
    encoding = encoding or text.detect_encoding(data, CODE_PAGES)
    try:
        content = data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FormatError(f"Line {line} is not {encoding}. Save the file as CSV UTF-8.") from None
    except (UnicodeError, LookupError):
        raise FormatError(
            f"The file cannot be read as {encoding}. Name another encoding."
        ) from None
    skipped, delimiter, headings = _find_header(content)
    columns = [_HEADINGS.get(squeezed(heading), "") for heading in headings]
    if repeated := next((name for name in columns if name and columns.count(name) > 1), None):
        raise FormatError(f"Two columns both mean {repeated}. Remove one.")
    body = islice(io.StringIO(content, newline=""), skipped + 1, None)
    rows, number = [], skipped + 1
    try:
        for number, cells in enumerate(_reader(body, delimiter), skipped + 2):
            if any(cell.strip() for cell in cells) and cells != headings:
                rows.append(_row(number, columns, cells))
            if len(rows) > MOST_ROWS:
                raise FormatError(f"The file has more than {MOST_ROWS:,} printers. Split it.")
    except csv.Error as error:
        raise FormatError(f"Row {number + 1} cannot be read ({error}). Check its quotes.") from None
    if not rows:
        raise FormatError("The file has a header but no printers.")
    ignored = [
        h.strip() for h, name in zip(headings, columns, strict=True) if h.strip() and not name
    ]
    return Sheet(rows, encoding, ignored)


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    # Strict, or a quote that is never closed would swallow every row after it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _find_header(content: str) -> tuple[int, str, list[str]]:
    """The line that names most columns. A title, #TYPE or sep= line may come before it."""
    best, most = None, 0
    for skipped, line in enumerate(islice(io.StringIO(content, newline=""), _HEADER_WITHIN)):
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                headings = next(_reader([line], delimiter), [])
                known = {_HEADINGS.get(squeezed(heading)) for heading in headings} - {None}
                if "name" in known and len(known) > most:
                    best, most = (skipped, delimiter, headings), len(known)
    if not best:
        raise FormatError("No row names the columns. Start with: name,driver,device_uri,location")
    return best


def _row(number: int, columns: list[str], cells: list[str]) -> Row:
    named = {name: _unescaped(cell) for name, cell in zip(columns, cells, strict=False) if name}
    too_many = any(cell.strip() for cell in cells[len(columns) :])
    problem = "It has more cells than the header. Quote cells that hold the separator."
    return Row(number, named, problem if too_many else "")


def _unescaped(cell: str) -> str:
    return (cell.removeprefix("'") if FORMULA.match(cell) else cell).replace("\xa0", " ").strip()
