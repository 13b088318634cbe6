"""Reads the cells of an .xlsx file. Formulas are not calculated, and links are not followed."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from printers.protocol.errors import FormatError

LARGEST_EXPANDED = 64 * 1024**2
_MAX_COLUMNS = 200
_MAX_ROWS = 100_000
_MAX_SHEETS = 20
_UNREADABLE = "This workbook cannot be read. Save it as .xlsx with no password, or as CSV."


def sheets(data: bytes) -> Iterator[tuple[str, list[list[str]]]]:
    """Yield each visible sheet's title and all of its rows."""
    for title, read_rows in readers(data).items():
        yield title, list(read_rows())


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
        for number, cells in enumerate(sheet.iter_rows(max_col=_MAX_COLUMNS, values_only=True)):
            is_empty = cells.count(None) == len(cells)
            if number < _MAX_ROWS:
                used = 0 if is_empty else max(at for at, c in enumerate(cells, 1) if c is not None)
                yield [_text(cell) for cell in cells[:used]]
            elif not is_empty:
                raise FormatError(f"A sheet has more than {_MAX_ROWS:,} rows. Split it.")
            elif number > 2 * _MAX_ROWS:
                break  # Formatting a whole column can leave a million empty rows.


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)
