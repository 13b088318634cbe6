import csv
import io
from collections.abc import Iterable

from django.db.models import QuerySet

from printers.importing import field_text
from printers.importing.headings import COLUMNS
from printers.importing.reading import FORMULA
from printers.models import Printer


def write_sheet(printers: QuerySet[Printer]) -> bytes:
    """Return the printers as CSV that imports again with no changes. It holds no passwords."""
    listed = list(printers.select_related("driver", "profile").defer("profile__bin_file"))
    unused = [n for n in field_text.LATER_FIELDS if not any(getattr(p, n) for p in listed)]
    columns = [name for name in COLUMNS if name not in unused]
    return as_csv([columns, *([field_text.as_text(p, n) for n in columns] for p in listed)])


def as_csv(rows: Iterable[Iterable[str | int]]) -> bytes:
    """Return CSV in which text stays text, however a spreadsheet opens it."""
    out = io.StringIO()
    # All text is quoted, so that no other separator can start a new cell inside one.
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC)
    for cells in rows:
        writer.writerow(f"'{c}" if isinstance(c, str) and FORMULA.match(c) else c for c in cells)
    return out.getvalue().encode("utf-8-sig")  # Excel needs a byte order mark to read UTF-8.
