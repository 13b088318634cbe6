"""Reads CUPS's printers.conf."""

import re
from collections import defaultdict
from collections.abc import Iterator

from printers.importing import field_text
from printers.importing.headings import PORT_NAME
from printers.importing.ports import clean_uri
from printers.importing.reading import MOST_ROWS, Row, Sheet, settle_sharing
from printers.protocol.errors import FormatError

Queue = dict[str, list[str]]  # The values of a queue's directives, by lower-case directive name.

_SECTION = re.compile(r"<(?:Default)?(Printer|Class) (.+)>", re.IGNORECASE)
_OPTIONS = {"media": "paper", "sides": "duplex", "print-color-mode": "color"}
_QUOTAS = ("pagelimit", "klimit")


def read(content: str, encoding: str) -> Sheet:
    sheet = Sheet([], encoding, [])
    for number, kind, name, queue in _sections(content):
        if kind == "class":
            sheet.notes.append(f"{name}: this is a class of printers, which cannot be imported.")
        else:
            cells = {"name": name} | _cells(name, queue, sheet.notes)
            is_restricted = bool(queue["allowuser"] or queue["denyuser"])
            is_unshared = field_text.is_no("".join(queue["shared"][-1:]))
            sheet.rows.append(Row(number, cells, "", (), is_restricted, is_unshared))
        if len(sheet.rows) > MOST_ROWS:
            raise FormatError(f"The file has more than {MOST_ROWS:,} printers. Split it.")
    if not sheet.rows:
        raise FormatError("This file lists no printers. Use /etc/cups/printers.conf.")
    sheet.notes.extend(settle_sharing(sheet.rows))
    return sheet


def _sections(content: str) -> list[tuple[int, str, str, Queue]]:
    """Return each section's line number, kind (printer or class), name and directives."""
    sections: list[tuple[int, str, str, Queue]] = []
    for number, raw in enumerate(content.splitlines(), 1):
        line = re.split(r"(?<!\\)#", raw)[0].replace("\\#", "#").strip()
        if found := _SECTION.fullmatch(line):
            sections.append((number, found[1].lower(), found[2].strip(), defaultdict(list)))
        elif line and sections:
            directive, *value = line.split(maxsplit=1)
            sections[-1][3][directive.lower()].append("".join(value))
    return sections


def _cells(name: str, queue: Queue, notes: list[str]) -> dict[str, str]:
    """Return a queue's cells, and add to `notes` whatever cannot be imported."""
    plain = {"comment": "info", "location": "location", "driver": "makemodel"}
    cells = {field: queue[directive][-1] for field, directive in plain.items() if queue[directive]}
    device = clean_uri("".join(queue["deviceuri"][-1:]))
    cells |= {PORT_NAME: device.uri} | device.cells
    notes += (f"{name}: {each}." for each in device.notes)
    lost = []
    for option, _, value in (each.partition(" ") for each in queue["option"]):
        if option in _OPTIONS and field_text.is_valid(_OPTIONS[option], value):
            cells[_OPTIONS[option]] = value
        else:
            lost.append(f"the option {option}")
    lost += _unsupported_features(queue)
    if lost:
        notes.append(f"{name}: WPRN cannot import {', '.join(lost)}.")
    if [each.lower() for each in queue["accepting"]] == ["no"]:
        cells["paused"] = "yes"
    is_held = any(re.match(r"job-hold-until (?!no-hold)", each) for each in queue["option"])
    if is_held or [each.lower() for each in queue["state"]] == ["stopped"]:
        cells["holds_jobs"] = "yes"
        notes.append(f"{name}: it was stopped or holding jobs in CUPS, so it holds jobs here.")
    return cells


def _unsupported_features(queue: Queue) -> Iterator[str]:
    if any(value != "0" for directive in _QUOTAS for value in queue[directive]):
        yield "its quota"
    if set(" ".join(queue["jobsheets"]).split()) - {"none"}:
        yield "its banner pages"
    if set(queue["authinforequired"]) - {"none"} or set(queue["oppolicy"]) - {"default"}:
        yield "its login requirement"
    if set(queue["portmonitor"]) - {"none"}:
        yield "its port monitor"
