import csv
import io

from django.db.models import QuerySet

from printers import plain_values
from printers.models import Printer
from printers.spreadsheets.reading import COLUMNS, FORMULA


def write_sheet(printers: QuerySet[Printer]) -> bytes:
    """CSV that imports again unchanged. It holds no device passwords."""
    out = io.StringIO()
    # All quoted, so that no other separator can start a new cell inside one.
    writer = csv.writer(out, quoting=csv.QUOTE_ALL)
    writer.writerow(COLUMNS)
    for printer in printers.select_related("driver", "profile").defer("profile__bin_file"):
        cells = (plain_values.as_text(printer, name) for name in COLUMNS)
        writer.writerow(f"'{cell}" if FORMULA.match(cell) else cell for cell in cells)
    return out.getvalue().encode("utf-8-sig")  # Excel takes UTF-8 only with the mark.
