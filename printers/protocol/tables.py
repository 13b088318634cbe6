"""Reads and writes the cells of tables: .xlsx, CSV, and what PowerShell's `Get-Printer` prints.

Formulas are not calculated, and links are not followed.
"""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any

from printers.protocol.errors import FormatError

_RULE = re.compile(r" *-+( +-+)+\s*")
PROMPT = re.compile(r"(\[[\w.-]+\]: )?PS ([A-Za-z]+:\\|/|Microsoft\.PowerShell)[^>]*>.*")
CUT_OFF = re.compile(r".*(\.\.\.|…)")  # PowerShell cuts off values that overflow their column.


def rule_in(lines: Sequence[str]) -> int | None:
    """Return the index of the line of dashes below the headings, or None if there is none."""
    pairs = enumerate(pairwise(lines), 1)
    return next(
        (at for at, (above, line) in pairs if _RULE.fullmatch(line) and above.strip()), None
    )


def rows(lines: Iterator[str], rule: str) -> Iterator[list[str]]:
    """Yield each line's cells. The cells of a line of dashes, or of a prompt, are empty."""
    starts = [each.start() for each in re.finditer("-+", rule)][1:]
    for line in lines:
        line = "" if _RULE.fullmatch(line) or PROMPT.match(line) else line.rstrip()
        cuts = [0, *(_start_of_word(line, at) for at in starts), len(line)]
        yield [line[start:end].strip() for start, end in pairwise(cuts)]


def _start_of_word(line: str, at: int) -> int:
    """Return where a cell starts, given that its heading starts at `at`.

    Numbers and True or False are aligned to the right, so they may begin left of their heading.
    """
    is_inside_word = re.fullmatch(r"\S\S", line[at - 1 : at + 1])
    return line.rfind(" ", 0, at) + 1 if is_inside_word else at


LARGEST_EXPANDED = 64 * 1024**2
_MAX_COLUMNS = 200
_MAX_ROWS = 100_000
_MAX_SHEETS = 20
_MERGE = re.compile(rb"""[<:]mergeCell\s+ref=["']([A-Z]{1,3})([0-9]{1,7}):[A-Z]+([0-9]{1,7})""")
_UNREADABLE = "This workbook cannot be read. Save it as .xlsx with no password, or as CSV."


def readers(data: bytes) -> dict[str, Callable[[], Iterator[list[str]]]]:
    """Return a function for each visible sheet, by its title, that yields its rows one by one."""
    import openpyxl  # Imported here, because it is slow to load and seldom needed.

    with _as_format_error():
        _check_size(data)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        visible = (each for each in book.worksheets[:_MAX_SHEETS] if each.sheet_state == "visible")
        return {sheet.title: partial(_rows, sheet) for sheet in visible}


@contextmanager
def _as_format_error() -> Iterator[None]:
    try:
        yield
    except FormatError:
        raise
    except Exception as error:  # openpyxl raises many kinds of error for a damaged file.
        raise FormatError(_UNREADABLE) from error


def _check_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(each.file_size for each in archive.infolist()) > LARGEST_EXPANDED:
            limit = LARGEST_EXPANDED >> 20
            raise FormatError(
                f"The workbook holds more than {limit} MiB of data. Save the list as CSV."
            )


def _rows(sheet: Any) -> Iterator[list[str]]:
    with _as_format_error():
        sheet.reset_dimensions()  # Many programs write a wrong size for the sheet.
        stored = sheet.iter_rows(max_col=_MAX_COLUMNS, values_only=True)
        for number, cells in enumerate(_unmerged(stored, _merges(sheet))):
            is_empty = cells.count(None) == len(cells)
            if number < _MAX_ROWS:
                used = 0 if is_empty else max(at for at, c in enumerate(cells, 1) if c is not None)
                yield [_text(cell) for cell in cells[:used]]
            elif not is_empty:
                raise FormatError(f"A sheet has more than {_MAX_ROWS:,} rows. Split it.")
            elif number > 2 * _MAX_ROWS:
                break  # Formatting a whole column can leave a million empty rows.


def _merges(sheet: Any) -> dict[int, dict[int, int]]:
    """Return the last row of each merged cell, by its first row and its first column's index."""
    from openpyxl.utils import column_index_from_string

    merges: dict[int, dict[int, int]] = {}
    # openpyxl tells of merged cells only if it loads every cell of the workbook into memory.
    with sheet._get_source() as source:
        for found in _MERGE.finditer(source.read()):
            column = column_index_from_string(found[1].decode()) - 1
            if column < _MAX_COLUMNS and int(found[2]) <= _MAX_ROWS:
                merges.setdefault(int(found[2]), {})[column] = int(found[3])
    return merges


def _unmerged(
    stored: Iterable[Sequence[object]], merges: dict[int, dict[int, int]]
) -> Iterator[Sequence[object]]:
    """Repeat a merged cell's value in each of its rows, except in a row that is otherwise empty."""
    running: dict[int, tuple[int, object]] = {}  # The last row and the value, by column.
    for number, cells in enumerate(stored, 1):
        running |= {at: (last, cells[at]) for at, last in merges.get(number, {}).items()}
        if running and cells.count(None) < len(cells):
            cells = list(cells)
            for at, (last, value) in running.items():
                if number <= last:
                    cells[at] = value
        yield cells


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)


# The start of a cell that a spreadsheet would run as a formula. Our export puts an apostrophe
# before such a cell, and the import removes that apostrophe.
FORMULA = re.compile(r"'*\s*[=+\-@\t\r＝＋－＠]")


def as_csv(rows: Iterable[Iterable[str | int]]) -> bytes:
    """Return CSV in which text stays text, however a spreadsheet opens it."""
    out = io.StringIO()
    # All text is quoted, so that no other separator can start a new cell inside one.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    for cells in rows:
        writer.writerow(f"'{c}" if isinstance(c, str) and FORMULA.match(c) else c for c in cells)
    return out.getvalue().encode("utf-8-sig")  # Excel needs a byte order mark to read UTF-8.
