"""Keeps the report of each import."""

from collections.abc import Iterator

from django.contrib.auth.models import User

from printers.importing.plan import Import
from printers.importing.reading import Sheet
from printers.models import ImportReport
from printers.protocol.ipp import clipped

_LINE_BYTES = 2000


def keep_report(
    planned: Import, sheet: Sheet, source: str, user: User | None, server: str = ""
) -> ImportReport:
    """Save the report of an import that was applied, and delete the oldest reports."""
    report = ImportReport.objects.create(
        user=user.get_username() if user else "",
        source=clipped(source, 255),
        server=clipped(server, 255),
        summary=clipped(planned.summary, _LINE_BYTES),
        lines=[[clipped(each, _LINE_BYTES) for each in line] for line in _lines(planned, sheet)],
    )
    newest = ImportReport.objects.values("pk")[: ImportReport.KEPT]
    ImportReport.objects.exclude(pk__in=newest).delete()
    return report


def _lines(planned: Import, sheet: Sheet) -> Iterator[tuple[str, str, str]]:
    yield from (("Skipped", name, why) for name, why in planned.left)
    yield from (("Warning", "", each) for each in planned.warnings)
    yield from (("Note", "", each) for each in sheet.notes)
    if sheet.ignored_columns:
        yield "Note", "", f"Ignored columns: {', '.join(sheet.ignored_columns)}"
    for change in planned.changes:
        if change.action != "unchanged":
            values = (
                f"{label}: {new or '(empty)'}" + (f" (was {old})" if old else "")
                for label, old, new in change.labelled_differences
            )
            yield "Added" if change.is_new else "Updated", change.printer.name, "; ".join(values)
