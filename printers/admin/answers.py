"""The questions that the preview of an import asks, and staff's answers to them."""

import hashlib
from collections.abc import Mapping
from typing import Any

from django.http import QueryDict

from drivers.models import Driver
from printers.models import Printer
from printers.protocol.credentials import without_password
from printers.spreadsheets.headings import MEANINGS
from printers.spreadsheets.importing import Answers, Import
from printers.spreadsheets.reading import Sheet

ANSWERS_CHANGED = (
    "Nothing has been imported yet. Your answers change what is imported, so here is the new "
    "preview. Check it, and press Import again."
)
_SHOWN = 500
_SUGGESTED = 3000


def _paired(posted: QueryDict, kind: str) -> dict[str, str]:
    pairs = zip(posted.getlist(f"{kind}_asked"), posted.getlist(f"{kind}_given"), strict=False)
    return {asked: given.strip() for asked, given in pairs}


def answers_in(posted: QueryDict) -> Answers:
    return Answers(
        drivers={key: given for key, given in _paired(posted, "driver").items() if given},
        # A password would have to go back into the page, to last until the next step.
        devices={
            key: without_password(uri) for key, uri in _paired(posted, "device").items() if uri
        },
        skipped_drivers=posted.getlist("driver_skipped"),
        skipped_printers=posted.getlist("device_skipped"),
        skips_bad_rows="skip_bad_rows" in posted,
        shares={key: given for key, given in _paired(posted, "share").items() if given},
    )


def columns_in(posted: QueryDict) -> dict[str, str]:
    """Those whose meaning staff have chosen. "-" stands for none, and nothing for our own guess."""
    chosen = _paired(posted, "column").items()
    return {heading: name.strip("-") for heading, name in chosen if name in ("-", *MEANINGS)}


def mark_of(answers: Answers, columns: Mapping[str, str]) -> str:
    """An import goes ahead only with the answers whose effect was shown."""
    is_plain = answers == Answers(skipped_drivers=[], skipped_printers=[]) and not columns
    return "" if is_plain else hashlib.sha256(repr((answers, columns)).encode()).hexdigest()


def outcome_of(planned: Import) -> str:
    """Return a digest of what an import would do, which changes if a colleague edits a printer."""
    rows = [(each.printer.name, each.action, each.differences) for each in planned.changes]
    return hashlib.sha256(repr(rows).encode()).hexdigest()


def preview_of(planned: Import, sheet: Sheet, answers: Answers) -> dict[str, Any]:
    shown = [each for each in planned.changes if each.errors] or planned.changes
    drivers = [
        (key, name, answers.drivers.get(key, ""), key in answers.skipped_drivers)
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
    stored = Driver.objects.values_list("name", flat=True)[:_SUGGESTED]
    return {
        "sheet": sheet,
        "planned": planned,
        "answers": answers,
        "shown": sorted(shown, key=lambda each: each.action == "unchanged")[:_SHOWN],
        "more": max(len(shown) - _SHOWN, 0),
        "driver_questions": drivers[:_SHOWN],
        "device_questions": devices[:_SHOWN],
        "share_questions": shares[:_SHOWN],
        "stored_printers": Printer.objects.values_list("name", flat=True)[:_SUGGESTED]
        if shares
        else [],
        "stored_drivers": stored if drivers else [],
    }
