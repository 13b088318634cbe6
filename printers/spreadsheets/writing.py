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
    listed = list(printers.select_related("driver", "profile").defer("profile__bin_file"))
    unused = [n for n in plain_values.LATER_FIELDS if not any(getattr(p, n) for p in listed)]
    writer.writerow(columns := [name for name in COLUMNS if name not in unused])
    for printer in listed:
        cells = (plain_values.as_text(printer, name) for name in columns)
        writer.writerow(f"'{cell}" if FORMULA.match(cell) else cell for cell in cells)
    return out.getvalue().encode("utf-8-sig")  # Excel takes UTF-8 only with the mark.
