"""The questions that the preview of an import asks, and staff's answers to them."""

import hashlib
from collections.abc import Mapping
from typing import Any

from django.http import QueryDict

from drivers.models import Driver
from printers.importing.headings import MEANINGS
from printers.importing.plan import Import
from printers.importing.reading import Sheet
from printers.importing.rows import Answers
from printers.models import Printer
from printers.protocol.device.credentials import without_password

ANSWERS_CHANGED = (
    "Nothing has been imported yet. Your answers change what is imported, so here is a new "
    "preview. Check it, and click Import again."
)
_MAX_ROWS_SHOWN = 500
_MAX_SUGGESTIONS = 3000


def _paired(posted: QueryDict, kind: str) -> dict[str, str]:
    """Return the posted answers to one kind of question, by what each question was about."""
    pairs = zip(posted.getlist(f"{kind}_asked"), posted.getlist(f"{kind}_given"), strict=False)
    return {asked: given.strip() for asked, given in pairs}


def answers_in(posted: QueryDict) -> Answers:
    return Answers(
        drivers={key: given for key, given in _paired(posted, "driver").items() if given},
        # Passwords are dropped, because answers are written back into the next preview's page.
        devices={
            key: without_password(uri) for key, uri in _paired(posted, "device").items() if uri
        },
        skipped_drivers=posted.getlist("driver_skipped"),
        skipped_printers=posted.getlist("device_skipped"),
        skips_bad_rows="skip_bad_rows" in posted,
        shares={key: given for key, given in _paired(posted, "share").items() if given},
    )


def columns_in(posted: QueryDict) -> dict[str, str]:
    """Return the meanings that staff chose for columns, by heading.

    The form posts "-" to ignore a column, which is returned as "". It posts "" to keep WPRN's own
    guess, and such a column is left out.
    """
    chosen = _paired(posted, "column").items()
    return {heading: name.strip("-") for heading, name in chosen if name in ("-", *MEANINGS)}


def mark_of(answers: Answers, columns: Mapping[str, str]) -> str:
    """Return a digest of the answers, or "" if there are none.

    An import goes ahead only if the digest is that of the preview, so that staff have seen what
    their answers do.
    """
    is_plain = answers == Answers(skipped_drivers=[], skipped_printers=[]) and not columns
    return "" if is_plain else hashlib.sha256(repr((answers, columns)).encode()).hexdigest()


def outcome_of(planned: Import) -> str:
    """Return a digest of what an import would do, which changes if a colleague edits a printer."""
    rows = [(each.printer.name, each.action, each.differences) for each in planned.changes]
    return hashlib.sha256(repr(rows).encode()).hexdigest()


def preview_of(planned: Import, sheet: Sheet, answers: Answers) -> dict[str, Any]:
    """Return the template context for a preview. If any row has errors, only those rows show."""
    shown = [each for each in planned.changes if each.errors] or planned.changes
    drivers = [
        (
            key,
            name,
            answers.drivers.get(key, ""),
            planned.earlier_drivers.get(key, ""),
            key in answers.skipped_drivers,
        )
        for key, name in planned.driver_questions.items()
    ]
    devices = [
        (key, name, port, answers.devices.get(key, ""), key in answers.skipped_printers)
        for key, (name, port) in planned.device_questions.items()
    ]
    shares = [
        (key, path, namesake, answers.shares.get(key, ""))
        for key, (path, namesake) in sheet.unknown_shares.items()
    ]
    driver_names = Driver.objects.values_list("name", flat=True)[:_MAX_SUGGESTIONS]
    printer_names = Printer.objects.values_list("name", flat=True)[:_MAX_SUGGESTIONS]
    return {
        "sheet": sheet,
        "planned": planned,
        "answers": answers,
        "shown": sorted(shown, key=lambda each: each.action == "unchanged")[:_MAX_ROWS_SHOWN],
        "more": max(len(shown) - _MAX_ROWS_SHOWN, 0),
        "driver_questions": drivers[:_MAX_ROWS_SHOWN],
        "device_questions": devices[:_MAX_ROWS_SHOWN],
        "share_questions": shares[:_MAX_ROWS_SHOWN],
        "stored_printers": printer_names if shares else [],
        "stored_drivers": driver_names if drivers else [],
    }
