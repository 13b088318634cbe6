from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.plain_values import as_text
from printers.protocol.errors import FormatError
from printers.spreadsheets.importing import Import
from printers.spreadsheets.reading import LARGEST_FILE, read_sheet


class Command(RefusingCommand):
    help = "Add or update printers from CSV: all of its rows, or none."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)
        parser.add_argument("--dry-run", action="store_true", help="preview, and change nothing")
        parser.add_argument("--encoding", default="", help="like cp1250, if the guess is wrong")

    def handle(self, *args: Any, file: Path, dry_run: bool, encoding: str, **options: Any) -> None:
        with file.open("rb") as stream:
            try:
                sheet = read_sheet(stream.read(LARGEST_FILE + 1), encoding)
            except FormatError as error:
                raise CommandError(printable(f"{file}: {error}")) from error
        planned = Import(sheet)
        if planned.errors:
            raise CommandError(
                "\n".join(["Nothing was imported.", *map(printable, planned.errors)])
            )
        if not dry_run:
            planned.apply()
        for change in planned.changes:
            if change.action != "unchanged":
                fields = (
                    name for name in change.changed if name != "name" and "password" not in name
                )
                values = ", ".join(f"{name}={as_text(change.printer, name)}" for name in fields)
                self.say(f"{change.action} {change.printer}: {values}")
        self.say(*(f"Warning: {warning}" for warning in planned.warnings))
        if not sheet.encoding.startswith("utf") and not encoding:
            self.say(f"Read as {sheet.encoding}. If letters look wrong, name an --encoding.")
        if sheet.ignored_columns:
            self.say(f"Ignored columns: {', '.join(sheet.ignored_columns)}")
        self.say(f"{'Would import' if dry_run else 'Imported'}: {planned.summary}.")
