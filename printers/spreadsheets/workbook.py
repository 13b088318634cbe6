"""Reads the cells of an .xlsx file. No formula is worked out, and no link followed."""

import io
import warnings
import zipfile
from collections.abc import Iterator

from printers.protocol.errors import FormatError

LARGEST_EXPANDED = 64 * 1024**2
_MOST_COLUMNS, _MOST_ROWS, _MOST_SHEETS = 200, 100_000, 20
_UNREADABLE = "This is no workbook that can be read. Save it as .xlsx with no password, or as CSV."


def sheets(data: bytes) -> Iterator[tuple[str, list[list[str]]]]:
    """Each visible sheet's title and rows."""
    import openpyxl  # It is slow to import, and seldom needed.

    try:
        _check_size(data)
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets[:_MOST_SHEETS]:
            if sheet.sheet_state == "visible":
                sheet.reset_dimensions()  # Many programs state them wrongly.
                yield sheet.title, _rows(sheet.iter_rows(max_col=_MOST_COLUMNS, values_only=True))
    except FormatError:
        raise
    except Exception as error:  # openpyxl has no one kind of error for a damaged file.
        raise FormatError(_UNREADABLE) from error


def _check_size(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "server.json" in archive.namelist():
            raise FormatError("This is the export of a whole server. Use Import a server for it.")
        if sum(each.file_size for each in archive.infolist()) > LARGEST_EXPANDED:
            limit = LARGEST_EXPANDED >> 20
            raise FormatError(f"The workbook expands past {limit} MiB. Save its sheet as CSV.")


def _rows(given: Iterator[tuple[object, ...]]) -> list[list[str]]:
    rows: list[list[str]] = []
    for number, cells in enumerate(given):
        used = max((at + 1 for at, cell in enumerate(cells) if cell is not None), default=0)
        if number < _MOST_ROWS:
            rows.append([_text(cell) for cell in cells[:used]] if used else [])
        elif used:
            raise FormatError(f"A sheet has more than {_MOST_ROWS:,} rows. Split it.")
        elif number > 2 * _MOST_ROWS:
            break  # Formatting a whole column can leave a million empty rows.
    return rows


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else str(cell)
