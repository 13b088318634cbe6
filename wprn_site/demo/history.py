"""A made-up past for the demo's printers: events, and a year of usage."""

import random
from datetime import timedelta

from django.utils import timezone

from printers.models import Printer, PrinterEvent, Usage
from printers.models.usage import CountedBy
from printers.usage import recording

_USERS = [f"{team} (made up)" for team in ("sales", "accounts", "front desk", "workshop")]
_EVENTS = [(50, "stopped", "Out of paper."), (49, "ready", ""), (20, "off", ""), (9, "ready", "")]
_JOBS_A_DAY = 6


def add_history(printers: list[Printer]) -> None:
    now = timezone.now()
    today = timezone.localdate()
    chance = random.Random(1)
    PrinterEvent.objects.bulk_create(
        PrinterEvent(
            printer=printer,
            at=now - timedelta(hours=hours),
            state=state,
            detail=f"{detail} (Made up for the demo.)".strip(),
        )
        for printer in printers
        for hours, state, detail in _EVENTS
    )
    rows: list[Usage] = []
    for days in range(1, 365):
        for _ in range(chance.randrange(2 * _JOBS_A_DAY)):
            printer = chance.choice(printers[:-1])  # The last printer stays unused.
            pages = chance.choice([1, 1, 2, 4, 12, 30, None])
            row = Usage(
                job=-1 - len(rows),  # No real job has such a number.
                day=today - timedelta(days=days),
                user=chance.choice(_USERS),
                printer_key=printer.pk,
                printer=printer.name,
                location=printer.location,
                outcome="printed",
                pages=pages,
                color_pages=pages if pages is None or "colour" in printer.name else 0,
                counted_by=CountedBy.DEVICE if pages else "",
            )
            rows.append(row)
    recording.add_rows(rows)
