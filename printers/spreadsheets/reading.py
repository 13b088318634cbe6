"""Reads a list of printers as spreadsheets and PowerShell really save it."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import NamedTuple

from drivers.formats import text
from printers.protocol import sddl
from printers.protocol.errors import FormatError
from printers.protocol.targets import Kind
from printers.spreadsheets import _other_files, _text_table, field_text, workbook
from printers.spreadsheets.headings import (
    COLUMNS,
    PORT_NAME,
    ColumnsError,
    meaning_of,
    meanings_of,
)

__all__ = ["COLUMNS", "PORT_NAME", "Row", "Sheet", "Target", "decoded", "read_sheet"]

LARGEST_FILE = 16 * 1024**2
MOST_ROWS = 20_000
CODE_PAGES = (*text.ANSI_CODE_PAGES, "cp850")  # The last is Excel's "CSV (MS-DOS)".
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_MOST_COLUMNS = 500
_TRUTH_VALUES = {"", "true", "false", "wahr", "falsch", "vrai", "faux", "verdadero", "falso"}
# Export puts an apostrophe before whatever a spreadsheet would run.
FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")


class Target(NamedTuple):
    """An assignment that a row's printer is to have."""

    kind: Kind
    target: str
    is_default: bool
    sid: str = ""  # Of a group, where the old policy knew it.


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
    rows: list[Row]
    encoding: str
    ignored_columns: list[str]
    meanings: dict[str, str] = field(default_factory=dict)  # By heading.
    notes: list[str] = field(default_factory=list)  # On what cannot be carried over.
    # By its key, the path of each share that no printer here replaces, and a likely printer.
    unknown_shares: dict[str, tuple[str, str]] = field(default_factory=dict)


def read_sheet(data: bytes, encoding: str = "", chosen: Mapping[str, str] = {}) -> Sheet:
    """`chosen` says what some headings mean. An empty meaning ignores that column."""
    check_size(data)
    if what := _other_files.what_is_binary(data):
        raise FormatError(what)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, chosen)
    try:
        return _from_text(*decoded(data, encoding), chosen)
    except FormatError as error:
        if what := _other_files.what_is_text(data):
            raise FormatError(what) from error
        raise


def _from_text(content: str, encoding: str, chosen: Mapping[str, str]) -> Sheet:
    lines = list(islice(io.StringIO(content, newline=""), _HEADER_WITHIN))
    if rule := _text_table.rule_in(lines):
        return _from_text_table(content, rule, encoding, chosen)
    candidates = {
        (at, delimiter): headings
        for at, line in enumerate(lines)
        for delimiter in _DELIMITERS
        if (headings := _split(line, delimiter))
    }
    skipped, delimiter = place = _header(candidates, chosen)
    body = _reader(islice(io.StringIO(content, newline=""), skipped + 1, None), delimiter)
    return _sheet(candidates[place], body, skipped + 1, encoding, chosen)


def _from_text_table(content: str, rule: int, encoding: str, chosen: Mapping[str, str]) -> Sheet:
    lines = content.splitlines()
    body = _text_table.rows(iter(lines[rule - 1 :]), lines[rule])
    _header({(0, ""): (headings := next(body))}, chosen)
    sheet = _sheet(headings, body, rule, encoding, chosen)
    cure = f"Export the list again with: {_other_files.EXPORT_CSV}"
    for at, row in enumerate(sheet.rows):
        if cut := next(filter(_text_table.CUT_OFF.fullmatch, row.cells.values()), None):
            sheet.rows[at] = replace(row, problem=f'PowerShell has cut "{cut}" short. {cure}')
    return sheet


def check_size(data: bytes) -> None:
    if len(data) > LARGEST_FILE:
        raise FormatError(f"The file is past the limit of {LARGEST_FILE >> 20} MiB. Split it.")


def decoded(data: bytes, encoding: str) -> tuple[str, str]:
    """The text, and the encoding in which it was read."""
    encoding = encoding or text.detect_encoding(data, CODE_PAGES)
    try:
        return data.decode(encoding).lstrip("\ufeff").rstrip("\0\x1a"), encoding
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise FormatError(f"Line {line} is not {encoding}. Save the file as CSV UTF-8.") from None
    except (UnicodeError, LookupError):
        raise FormatError(
            f"The file cannot be read as {encoding}. Name another encoding."
        ) from None


def _from_workbook(data: bytes, chosen: Mapping[str, str]) -> Sheet:
    # Only the sheet that holds the list is read whole, and only up to the limit on printers.
    readers = workbook.readers(data)
    tops = {title: list(islice(read(), _HEADER_WITHIN)) for title, read in readers.items()}
    candidates = {
        (at, title): cells for title, rows in tops.items() for at, cells in enumerate(rows)
    }
    at, title = place = _header(candidates, chosen)
    body = (cells[: len(candidates[place])] for cells in islice(readers[title](), at + 1, None))
    sheet = _sheet(candidates[place], body, at + 1, "xlsx", chosen)
    if others := [name for name, rows in tops.items() if name != title and any(rows)]:
        sheet.notes.append(f'Only the sheet "{title}" was read, and not {", ".join(others)}.')
    return sheet


def _header(
    candidates: Mapping[tuple[int, str], list[str]], chosen: Mapping[str, str]
) -> tuple[int, str]:
    """The row that names most columns. A title, #TYPE or sep= line may come before it."""

    def worth(place: tuple[int, str]) -> tuple[bool, int]:
        known = {meaning_of(each, chosen) for each in candidates[place][:_MOST_COLUMNS]} - {""}
        return "name" in known, len(known)

    best = max(candidates, key=worth, default=None)
    if best and worth(best)[0]:
        return best
    widest = max(candidates.values(), key=len, default=[])
    headings = (candidates[best] if best and worth(best)[1] else widest)[:_MOST_COLUMNS]
    found = f" None of these is the printer's name: {', '.join(headings)[:300]}" if headings else ""
    message = f"No row names the columns. Start with: name,driver,device_uri,location.{found}"
    raise ColumnsError(message, headings)


def _sheet(
    headings: list[str],
    body: Iterable[list[str]],
    number: int,
    encoding: str,
    chosen: Mapping[str, str],
) -> Sheet:
    """`number` is the header's own row."""
    if len(headings) > _MOST_COLUMNS:
        raise FormatError(f"The file has more than {_MOST_COLUMNS} columns. Remove some.")
    lines = _filled_lines(headings, body, number)
    filled = {at for cells in lines.values() for at, cell in enumerate(cells) if cell.strip()}
    columns = meanings_of(headings, chosen, filled)
    rows = [_row(at, columns, _fitted(cells, columns, encoding)) for at, cells in lines.items()]
    if "direct" not in chosen.values() and _is_windows_direct(columns, rows):
        columns[columns.index("direct")] = ""
        for row in rows:
            row.cells.pop("direct", None)
    notes = settle_sharing(rows)
    meanings = {h.strip(): name for h, name in zip(headings, columns, strict=True) if h.strip()}
    return Sheet(rows, encoding, [h for h, name in meanings.items() if not name], meanings, notes)


def settle_sharing(rows: list[Row]) -> list[str]:
    """Treat all rows as shared if none is, as in a PC's list. Return a note that says so."""
    if not rows or not all(row.is_unshared for row in rows):
        return []
    rows[:] = (replace(row, is_unshared=False) for row in rows)
    return ["None of these printers was shared. Here everyone can find them and print to them."]


def _filled_lines(
    headings: list[str], body: Iterable[list[str]], number: int
) -> dict[int, list[str]]:
    """Each printer's cells, by its row's number."""
    lines = {}
    try:
        for cells in body:
            number += 1
            is_prompt = cells and _text_table.PROMPT.match(cells[0])
            if any(cell.strip() for cell in cells) and cells != headings and not is_prompt:
                lines[number] = cells
            if len(lines) > MOST_ROWS:
                raise FormatError(f"The file has more than {MOST_ROWS:,} printers. Split it.")
    except csv.Error as error:
        raise FormatError(f"Row {number + 1} cannot be read ({error}). Check its quotes.") from None
    if not lines:
        raise FormatError("The file has a header but no printers.")
    return lines


def _fitted(cells: list[str], columns: list[str], encoding: str) -> list[str]:
    """A workbook leaves out empty cells, and none of its cells can have slipped to the right."""
    return (cells + [""] * len(columns))[: len(columns)] if encoding == "xlsx" else cells


def _is_windows_direct(columns: list[str], rows: list[Row]) -> bool:
    """In Win32_Printer, Direct means "do not spool", and is True or False."""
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
    too_many = any(cell.strip() for cell in cells[len(columns) :])
    problem = "It has more cells than the header. Quote cells that hold the separator."
    is_restricted = sddl.restricts_printing(named.pop("permissions", ""))
    is_unshared = field_text.is_no(named.pop("shared", ""))
    if field_text.is_no(named.pop("snmp_enabled", "")) and not named.get("snmp_version"):
        named["snmp_version"] = "off"  # Staff turn it off for devices that it upsets.
    return Row(number, named, problem if too_many else "", (), is_restricted, is_unshared)


def _unescaped(cell: str) -> str:
    return (cell.removeprefix("'") if FORMULA.match(cell) else cell).replace("\xa0", " ").strip()
