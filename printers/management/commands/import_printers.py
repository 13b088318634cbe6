from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.importers import read_list
from printers.management import lists
from printers.protocol.errors import FormatError
from printers.spreadsheets.headings import MEANINGS, ColumnsError
from printers.spreadsheets.importing import Import
from printers.spreadsheets.reading import LARGEST_FILE

_COLUMN_CURE = 'Say what a column means with --column "HEADING=location".'
_ROW_CURE = "Mend these rows, or use --driver, --device or --skip-bad-rows."
_DRIVER_CURE = 'Give a driver to all rows that name none with --driver "=STORED".'


class Command(RefusingCommand):
    help = "Add or update printers from CSV, .xlsx, printers.conf or Printers.xml: all, or none."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)
        parser.add_argument("--encoding", default="", help="like cp1250, if the guess is wrong")
        parser.add_argument("--skip-bad-rows", action="store_true", help="take the good ones")
        parser.add_argument(
            "--column",
            type=lists.pair,
            action="append",
            metavar="HEADING=FIELD",
            help="say what a column means; with no field it is ignored",
        )
        lists.add_answer_arguments(parser)

    def handle(self, *args: Any, file: Path, dry_run: bool, encoding: str, **options: Any) -> None:
        chosen = dict(options["column"] or [])
        if set(chosen.values()) - {"", *MEANINGS}:
            raise CommandError(f"A column can mean {', '.join(MEANINGS)}.")
        with file.open("rb") as stream:
            try:
                sheet = read_list(stream.read(LARGEST_FILE + 1), encoding, chosen)
            except FormatError as error:
                cure = f"\n{_COLUMN_CURE}" if isinstance(error, ColumnsError) else ""
                raise CommandError(printable(f"{file}: {error}") + cure) from error
        planned = Import(sheet, lists.answers_in(options))
        ignored = [f"Ignored columns: {', '.join(sheet.ignored_columns)}"] * bool(
            sheet.ignored_columns
        )
        if planned.errors:
            cures = [*lists.unused_answers(options, sheet), _ROW_CURE]
            cures += [_DRIVER_CURE] * ("" in planned.driver_questions)
            cures += [*ignored, *[_COLUMN_CURE] * len(ignored)]
            lines = ["Nothing was imported.", *planned.errors, *sheet.notes, *cures]
            raise CommandError("\n".join(map(printable, lines)))
        if not dry_run:
            planned.apply()
        self.say(*lists.report(planned, sheet), *lists.unused_answers(options, sheet))
        if not sheet.encoding.startswith(("utf", "xlsx")) and not encoding:
            self.say(f"Read as {sheet.encoding}. If letters look wrong, name an --encoding.")
        self.say(*ignored, f"{'Would import' if dry_run else 'Imported'}: {planned.summary}.")
