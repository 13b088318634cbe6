from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.importing.headings import MEANINGS, ColumnsError, encoding_label
from printers.importing.lists import read_list
from printers.importing.plan import Import, keep_report, one_import_at_a_time
from printers.importing.reading import LARGEST_FILE, Sheet
from printers.management import lists
from printers.protocol.errors import FormatError

_COLUMN_ADVICE = 'To say what a column means, use for example --column "HEADING=location".'
_ROW_ADVICE = "Correct these rows, or use --driver, --device or --skip-bad-rows."
_DRIVER_ADVICE = 'To set a driver for all rows that have none, use --driver "=DRIVER NAME".'
_SHARE_ADVICE = r'To say which printer replaces a share, use --share "\\server\share=PRINTER".'


class Command(RefusingCommand):
    help = "Add or update printers from a list. If any row has an error, nothing is imported."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "file",
            type=Path,
            help="a CSV or .xlsx file, CUPS's printers.conf or Group Policy's Printers.xml",
        )
        parser.add_argument(
            "--encoding",
            default="",
            help="the file's encoding, such as cp1250, if letters look wrong",
        )
        parser.add_argument(
            "--skip-bad-rows",
            action="store_true",
            help="skip the rows that have errors, and import the rest",
        )
        parser.add_argument(
            "--column",
            type=lists.pair,
            action="append",
            metavar="HEADING=FIELD",
            help="say what a column means, such as Room=location; leave FIELD empty to ignore the "
            "column (can be repeated)",
        )
        parser.add_argument(
            "--share",
            type=lists.pair,
            action="append",
            metavar="PATH=PRINTER",
            help="say which printer replaces a share in Printers.xml (can be repeated)",
        )
        lists.add_answer_arguments(parser)

    def handle(self, *args: Any, file: Path, dry_run: bool, encoding: str, **options: Any) -> None:
        chosen = dict(options["column"] or [])
        if set(chosen.values()) - {"", *MEANINGS}:
            raise CommandError(
                f"In --column HEADING=FIELD, the field must be one of: {', '.join(MEANINGS)}."
            )
        with file.open("rb") as stream:
            data = stream.read(LARGEST_FILE + 1)
        try:
            with one_import_at_a_time():
                sheet = read_list(data, encoding, chosen, lists.answers_in(options).shares)
                self._import(file, sheet, dry_run, encoding, options)
        except FormatError as error:
            advice = f"\n{_COLUMN_ADVICE}" if isinstance(error, ColumnsError) else ""
            raise CommandError(printable(f"{file}: {error}") + advice) from error

    def _import(
        self, file: Path, sheet: Sheet, dry_run: bool, encoding: str, options: dict[str, Any]
    ) -> None:
        planned = Import(sheet, lists.answers_in(options))
        ignored = []
        if sheet.ignored_columns:
            ignored.append(f"Ignored columns: {', '.join(sheet.ignored_columns)}")
        if planned.errors:
            lines = ["Nothing was imported.", *planned.errors, *sheet.notes]
            lines += [*lists.unused_answers(options, sheet), _ROW_ADVICE]
            if "" in planned.driver_questions:
                lines.append(_DRIVER_ADVICE)
            if ignored:
                lines += [*ignored, _COLUMN_ADVICE]
            raise CommandError("\n".join(map(printable, lines)))
        if not dry_run:
            planned.apply()
            keep_report(planned, sheet, file.name, None)
        self.say(*lists.report(planned, sheet), *lists.unused_answers(options, sheet))
        if sheet.unknown_shares.keys() - lists.answers_in(options).shares.keys():
            self.say(_SHARE_ADVICE)
        if not sheet.encoding.startswith(("utf", "xlsx")) and not encoding:
            read_as = encoding_label(sheet.encoding)
            self.say(f"The file was read as {read_as}. If letters look wrong, use --encoding.")
        self.say(*ignored, f"{'Would import' if dry_run else 'Imported'}: {planned.summary}.")
