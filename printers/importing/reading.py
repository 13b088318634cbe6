"""Reads a list of printers in the many forms in which spreadsheets and PowerShell save it."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from drivers.archives import text
from printers.importing import field_text, other_files
from printers.importing.headings import (
    PORT_NAME,
    ColumnsError,
    encoding_label,
    meaning_of,
    meanings_of,
)
from printers.protocol import tables
from printers.protocol.errors import FormatError
from printers.protocol.tables import FORMULA
from printers.protocol.windows import sddl
from printers.protocol.windows.targets import Kind

LARGEST_FILE = 16 * 1024**2
MOST_ROWS = 20_000
CODE_PAGES = (*text.ANSI_CODE_PAGES, "cp850")  # The last is Excel's "CSV (MS-DOS)".
_DELIMITERS = ",;\t|"
_HEADER_SEARCH_ROWS = 50
_MAX_COLUMNS = 500
_TRUTH_VALUES = {"", "true", "false", "wahr", "falsch", "vrai", "faux", "verdadero", "falso"}


class Target(NamedTuple):
    """An assignment that a row's printer is to have."""

    kind: Kind
    target: str
    is_default: bool
    sid: str = ""  # A group's SID, if the old policy gave one.
    order: int = 0  # The number of the old policy's item.


@dataclass(frozen=True)
class Row:
    number: int
    cells: dict[str, str]
    problem: str = ""
    targets: tuple[Target, ...] = ()
    is_restricted: bool = False  # On the old server, only some users may print.
    is_unshared: bool = False  # On the old server, no other PC could print to it.


@dataclass(frozen=True)
class Sheet:
    """A list of printers as it was read from a file, of whatever format."""

    rows: list[Row]
    encoding: str
    ignored_columns: list[str]
    meanings: dict[str, str] = field(default_factory=dict)  # Each column's meaning, by heading.
    notes: list[str] = field(default_factory=list)  # Notes on what cannot be imported.
    # For each share that no printer replaces, by its key: its path, and any printer of that name.
    unknown_shares: dict[str, tuple[str, str]] = field(default_factory=dict)


def read_sheet(data: bytes, encoding: str = "", chosen: Mapping[str, str] = {}) -> Sheet:
    """Read a CSV file, an .xlsx workbook or a table that PowerShell printed.

    `chosen` maps headings to the meanings that staff chose. An empty meaning ignores the column.
    """
    check_size(data)
    if refusal := other_files.explain_binary_file(data):
        raise FormatError(refusal)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, chosen)
    try:
        return _from_text(*decoded(data, encoding), chosen)
    except FormatError as error:
        if refusal := other_files.explain_text_file(data):
            raise FormatError(refusal) from error
        raise


def _from_text(content: str, encoding: str, chosen: Mapping[str, str]) -> Sheet:
    lines = list(islice(io.StringIO(content, newline=""), _HEADER_SEARCH_ROWS))
    if rule := tables.rule_in(lines):
        return _from_text_table(content, rule, encoding, chosen)
    candidates = {
        (at, delimiter): headings
        for at, line in enumerate(lines)
        for delimiter in _DELIMITERS
        if (headings := _split(line, delimiter))
    }
    place = _find_header(candidates, chosen)
    skipped, delimiter = place
    body = _reader(islice(io.StringIO(content, newline=""), skipped + 1, None), delimiter)
    return _sheet(candidates[place], body, skipped + 1, encoding, chosen)


def _from_text_table(content: str, rule: int, encoding: str, chosen: Mapping[str, str]) -> Sheet:
    lines = content.splitlines()
    body = tables.rows(iter(lines[rule - 1 :]), lines[rule])
    headings = next(body)
    _find_header({(0, ""): headings}, chosen)  # This raises if no column holds the name.
    sheet = _sheet(headings, body, rule, encoding, chosen)
    advice = f"Export the list again with: {other_files.EXPORT_CSV}"
    for at, row in enumerate(sheet.rows):
        if cut := next(filter(tables.CUT_OFF.fullmatch, row.cells.values()), None):
            sheet.rows[at] = replace(row, problem=f'PowerShell has cut "{cut}" short. {advice}')
    return sheet


def check_size(data: bytes) -> None:
    if len(data) > LARGEST_FILE:
        raise FormatError(
            f"The file is larger than the limit of {LARGEST_FILE >> 20} MiB. Split it."
        )


def decoded(data: bytes, encoding: str) -> tuple[str, str]:
    """Return the file's text, and the encoding in which it was read."""
    encoding = encoding or (
        "utf-8" if _is_damaged_utf8(data) else text.detect_encoding(data, CODE_PAGES)
    )
    try:
        return data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a"), encoding
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FormatError(
            f"Line {line} is not valid {encoding_label(encoding)}. Save the file as CSV UTF-8."
        ) from None
    except (UnicodeError, LookupError):
        raise FormatError(
            f"The file cannot be read as {encoding_label(encoding)}. Choose another encoding."
        ) from None


def _is_damaged_utf8(data: bytes) -> bool:
    """Return whether a few bytes spoil a UTF-8 file. Any code page would garble the rest of it."""
    readable = data.decode(errors="ignore")
    stray_bytes = len(data) - len(readable.encode())
    return 0 < 3 * stray_bytes <= len(readable) - len(readable.encode("ascii", "ignore"))


def _from_workbook(data: bytes, chosen: Mapping[str, str]) -> Sheet:
    # Only the sheet that holds the list is read whole, and only up to the limit on printers.
    readers = tables.readers(data)
    tops = {title: list(islice(read(), _HEADER_SEARCH_ROWS)) for title, read in readers.items()}
    candidates = {
        (at, title): cells for title, rows in tops.items() for at, cells in enumerate(rows)
    }
    place = _find_header(candidates, chosen)
    at, title = place
    body = islice(readers[title](), at + 1, None)
    sheet = _sheet(candidates[place], body, at + 1, "xlsx", chosen)
    if others := [name for name, rows in tops.items() if name != title and any(rows)]:
        sheet.notes.append(f'Only the sheet "{title}" was read. Ignored: {", ".join(others)}.')
    return sheet


def _find_header(
    candidates: Mapping[tuple[int, str], list[str]], chosen: Mapping[str, str]
) -> tuple[int, str]:
    """Return the key of the candidate row that is the header, or raise ColumnsError.

    The header has a name column and the most known headings. A title, a #TYPE line or a sep= line
    may come before it. A key is a row's index with its delimiter or its sheet's title.
    """

    def score(place: tuple[int, str]) -> tuple[bool, int]:
        known = {meaning_of(each, chosen) for each in candidates[place][:_MAX_COLUMNS]} - {""}
        return "name" in known, len(known)

    best = max(candidates, key=score, default=None)
    if best and score(best)[0]:
        return best
    widest = max(candidates.values(), key=len, default=[])
    headings = (candidates[best] if best and score(best)[1] else widest)[:_MAX_COLUMNS]
    message = (
        "No column with the printers' names was found. The list needs a row of headings, such as "
        "name,driver,address,location."
    )
    if headings:
        message += f" These headings were found: {', '.join(headings)[:300]}"
    raise ColumnsError(message, headings)


def _sheet(
    headings: list[str],
    body: Iterable[list[str]],
    number: int,
    encoding: str,
    chosen: Mapping[str, str],
) -> Sheet:
    """Return the sheet with these headings and rows. `number` is the header's row number."""
    if len(headings) > _MAX_COLUMNS:
        raise FormatError(f"The file has more than {_MAX_COLUMNS} columns. Remove some.")
    lines = _filled_lines(headings, body, number)
    filled = {at for cells in lines.values() for at, cell in enumerate(cells) if cell.strip()}
    if encoding == "xlsx":
        # A remark to the right of the list is not a printer.
        lines = {at: cells for at, cells in lines.items() if any(cells[: len(headings)])}
        headings = headings + [""] * (max(filled, default=0) + 1 - len(headings))
    if not lines:
        raise FormatError("The file has headings but no printers.")
    # A column without a heading gets one, so that staff can see it and choose its meaning.
    unnamed = {at: f"Column {at + 1}" for at, h in enumerate(headings) if not h.strip()}
    unnamed = {at: heading for at, heading in unnamed.items() if at in filled}
    headings = [unnamed.get(at, each) for at, each in enumerate(headings)]
    columns = meanings_of(headings, chosen, filled)
    rows = [_row(at, columns, _fitted(cells, columns, encoding)) for at, cells in lines.items()]
    if "direct" not in chosen.values() and _is_windows_direct(columns, rows):
        columns[columns.index("direct")] = ""
        for row in rows:
            row.cells.pop("direct", None)
    notes = settle_sharing(rows)
    notes += (
        f"{heading} has values but no heading, so it is ignored. To import it, give it a heading "
        "or choose its meaning."
        for at, heading in unnamed.items()
        if not columns[at]
    )
    meanings = {h.strip(): name for h, name in zip(headings, columns, strict=True) if h.strip()}
    return Sheet(rows, encoding, [h for h, name in meanings.items() if not name], meanings, notes)


def settle_sharing(rows: list[Row]) -> list[str]:
    """Mark all rows as shared if none is, as in a list from a PC. Return a note if so."""
    if not rows or not all(row.is_unshared for row in rows):
        return []
    rows[:] = (replace(row, is_unshared=False) for row in rows)
    return ["None of these printers was shared. In WPRN, everyone can see and print to them."]


def _filled_lines(
    headings: list[str], body: Iterable[list[str]], number: int
) -> dict[int, list[str]]:
    """Return each printer's cells by row number, without blank rows or repeated headers."""
    lines = {}
    try:
        for cells in body:
            number += 1
            is_prompt = cells and tables.PROMPT.match(cells[0])
            if any(cell.strip() for cell in cells) and cells != headings and not is_prompt:
                lines[number] = cells
            if len(lines) > MOST_ROWS:
                raise FormatError(f"The file has more than {MOST_ROWS:,} printers. Split it.")
    except csv.Error as error:
        raise FormatError(
            f"Row {number + 1} cannot be read. Check its quotation marks. Details: {error}."
        ) from None
    return lines


def _fitted(cells: list[str], columns: list[str], encoding: str) -> list[str]:
    """Pad or cut a workbook's row to the header's width. Return a CSV row unchanged.

    A workbook omits empty cells at the end of a row. Extra cells are an error only in CSV, where an
    unquoted separator can shift cells to the right.
    """
    return (cells + [""] * len(columns))[: len(columns)] if encoding == "xlsx" else cells


def _is_windows_direct(columns: list[str], rows: list[Row]) -> bool:
    """Return whether the column "Direct" is Win32_Printer's, and not WPRN's direct printing.

    In Win32_Printer, Direct means "do not spool", and is True or False.
    """
    values = {row.cells.get("direct", "").lower() for row in rows}
    is_from_windows = PORT_NAME in columns and "device_uri" not in columns
    return "direct" in columns and is_from_windows and values <= _TRUTH_VALUES


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        return next(_reader([line], delimiter), [])
    return []


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    # Strict, or a quote that is never closed would swallow every row after it.
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)


def _row(number: int, columns: list[str], cells: list[str]) -> Row:
    named = {name: _unescaped(cell) for name, cell in zip(columns, cells, strict=False) if name}
    named = {n: cell for n, cell in named.items() if not field_text.is_placeholder(n, cell)}
    too_many = any(cell.strip() for cell in cells[len(columns) :])
    problem = (
        "The row has more cells than there are headings. Put quotation marks around any cell "
        "that contains the separator."
    )
    is_restricted = sddl.restricts_printing(named.pop("permissions", ""))
    is_unshared = field_text.is_no(named.pop("shared", ""))
    if field_text.is_no(named.pop("snmp_enabled", "")) and not named.get("snmp_version"):
        named["snmp_version"] = "off"  # Staff turn SNMP off for devices that it upsets.
    return Row(number, named, problem if too_many else "", (), is_restricted, is_unshared)


def _unescaped(cell: str) -> str:
    return (cell.removeprefix("'") if FORMULA.match(cell) else cell).replace("\xa0", " ").strip()
