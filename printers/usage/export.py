"""Writes a usage report as CSV or xlsx."""

import io
from collections.abc import Sequence

from printers.protocol.ipp import clipped
from printers.protocol.tables import as_csv
from printers.usage.reports import UsageLine

COLUMNS = ("jobs", "pages", "color_pages", "uncounted_jobs")
FORMATS = {
    "csv": "text/csv; charset=utf-8",
    "xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
}
Row = list[str | int]


def write_report(by: str, lines: Sequence[UsageLine], file_format: str) -> bytes:
    """Return a report as the bytes of a file. Lines without jobs are left out."""
    rows: list[Row] = [[by, *COLUMNS]]
    for line in lines:
        if line.jobs:
            rows.append([clipped(line.name, 1020), *(getattr(line, each) for each in COLUMNS)])
    return _xlsx(rows) if file_format == "xlsx" else as_csv(rows)


def _xlsx(rows: list[Row]) -> bytes:
    from openpyxl import Workbook  # openpyxl is slow to import, and seldom needed.
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("Usage")
    for column, width in zip("ABCDE", (40, 12, 12, 14, 16), strict=True):
        sheet.column_dimensions[column].width = width
    for name, *numbers in rows:
        cell = WriteOnlyCell(sheet, name)
        cell.data_type = "s"  # Otherwise a name that starts with "=" would be a formula.
        sheet.append([cell, *numbers])
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()
