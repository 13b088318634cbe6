"""Records and reports who prints how much.

`_recording` keeps a row for each finished job, and `_readings` one for each device and day. Both
add to the monthly sums in `_totals`, from which `_reports` reads. `_export` writes spreadsheets.
"""

from printers.usage._export import COLUMNS, FORMATS, write_report
from printers.usage._readings import Reading, days_left, record_readings
from printers.usage._recording import add_rows, record_jobs, tidy
from printers.usage._reports import (
    GROUPINGS,
    Line,
    Period,
    by_month,
    months_before,
    report,
    total_of,
    unused_printers,
)

__all__ = [
    "COLUMNS",
    "FORMATS",
    "GROUPINGS",
    "Line",
    "Period",
    "Reading",
    "add_rows",
    "by_month",
    "days_left",
    "months_before",
    "record_jobs",
    "record_readings",
    "report",
    "tidy",
    "total_of",
    "unused_printers",
    "write_report",
]
