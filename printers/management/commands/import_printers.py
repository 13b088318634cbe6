from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.importers import read_list
from printers.importers._reports import keep_report
from printers.management import lists
from printers.protocol.errors import FormatError
from printers.spreadsheets.headings import MEANINGS, ColumnsError
from printers.spreadsheets.importing import Import, one_import_at_a_time
from printers.spreadsheets.reading import LARGEST_FILE, Sheet

_COLUMN_CURE = 'Say what a column means with --column "HEADING=location".'
_ROW_CURE = "Mend these rows, or use --driver, --device or --skip-bad-rows."
_DRIVER_CURE = 'Give a driver to all rows that name none with --driver "=STORED".'
_SHARE_CURE = r'Say which printer replaces a share with --share "\\server\share=PRINTER".'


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
        parser.add_argument(
            "--share",
            type=lists.pair,
            action="append",
            metavar="PATH=PRINTER",
            help="say which printer replaces a share that Printers.xml names",
        )
        lists.add_answer_arguments(parser)

    def handle(self, *args: Any, file: Path, dry_run: bool, encoding: str, **options: Any) -> None:
        chosen = dict(options["column"] or [])
        if set(chosen.values()) - {"", *MEANINGS}:
            raise CommandError(f"A column can mean {', '.join(MEANINGS)}.")
        with file.open("rb") as stream:
            data = stream.read(LARGEST_FILE + 1)
        try:
            with one_import_at_a_time():
                self._import(
                    file,
                    read_list(data, encoding, chosen, lists.answers_in(options).shares),
                    dry_run,
                    encoding,
                    options,
                )
        except FormatError as error:
            cure = f"\n{_COLUMN_CURE}" if isinstance(error, ColumnsError) else ""
            raise CommandError(printable(f"{file}: {error}") + cure) from error

    def _import(
        self, file: Path, sheet: Sheet, dry_run: bool, encoding: str, options: dict[str, Any]
    ) -> None:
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
            keep_report(planned, sheet, file.name, None)
        self.say(*lists.report(planned, sheet), *lists.unused_answers(options, sheet))
        if sheet.unknown_shares.keys() - lists.answers_in(options).shares.keys():
            self.say(_SHARE_CURE)
        if not sheet.encoding.startswith(("utf", "xlsx")) and not encoding:
            self.say(f"Read as {sheet.encoding}. If letters look wrong, name an --encoding.")
        self.say(*ignored, f"{'Would import' if dry_run else 'Imported'}: {planned.summary}.")
