"""The options and output that import_printers and import_server share."""

from collections.abc import Iterator
from typing import Any

from django.core.management import CommandParser

from drivers.models import Driver
from printers.importing.plan import Import
from printers.importing.reading import Sheet
from printers.importing.rows import Answers
from printers.importing.shares import share_key
from printers.protocol.names import name_key


def pair(text: str) -> tuple[str, str]:
    """Parse an option's NAME=VALUE."""
    name, mark, value = text.partition("=")
    if not mark:
        raise ValueError(text)
    return name.strip(), value.strip()


def add_answer_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "--dry-run", action="store_true", help="show what would be imported, and change nothing"
    )
    for flag, form, description in (
        (
            "--driver",
            "OLD=NEW",
            "use the uploaded driver NEW where the file names the driver OLD; "
            "leave OLD empty for rows without a driver (can be repeated)",
        ),
        ("--device", "PRINTER=ADDRESS", "set a printer's device address (can be repeated)"),
    ):
        parser.add_argument(flag, type=pair, action="append", metavar=form, help=description)


def answers_in(options: dict[str, Any]) -> Answers:
    return Answers(
        drivers={Driver.key_for(listed): stored for listed, stored in options["driver"] or []},
        devices={name_key(printer): address for printer, address in options["device"] or []},
        skips_bad_rows=options.get("skip_bad_rows", False),
        shares={share_key(path): printer for path, printer in options.get("share") or []},
    )


def unused_answers(options: dict[str, Any], sheet: Sheet) -> Iterator[str]:
    """Yield a warning for each --device that names no printer in the file."""
    printers = {name_key(row.cells.get("name", "")) for row in sheet.rows}
    for name, _ in options["device"] or []:
        if name_key(name) not in printers:
            yield f'Warning: --device is ignored, because the file has no printer "{name}".'


def report(planned: Import, sheet: Sheet) -> Iterator[str]:
    """Yield the lines that say what an import changes, skips and warns about."""
    for change in planned.changes:
        if change.action != "unchanged":
            yield f"{change.action} {change.printer}: {change.in_words}"
    yield from (f"Skipped {name}: {why}" for name, why in planned.left)
    yield from (f"Note: {note}" for note in sheet.notes)
    yield from (f"Warning: {warning}" for warning in planned.warnings)
