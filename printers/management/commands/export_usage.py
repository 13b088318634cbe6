from argparse import ArgumentTypeError
from datetime import date
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers.jobs import upkeep
from printers.usage import export, reports


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a date such as 2026-01-31.") from None


class Command(RefusingCommand):
    help = "Write how much each user, printer or location has printed, to a CSV or Excel file."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="the file to write: NAME.xlsx or NAME.csv")
        parser.add_argument(
            "--by", required=True, choices=reports.GROUPINGS, help="what each row adds up"
        )
        for flag, name in (("--from", "first"), ("--to", "last")):
            description = f"the {name} day to include, such as 2026-01-31"
            parser.add_argument(flag, dest=name, type=_day, metavar="DATE", help=description)

    def handle(self, *args: Any, file: Path, by: str, **options: Any) -> None:
        try:
            period = reports.Period.between(options["first"], options["last"])
        except ValueError as error:
            raise CommandError(str(error)) from error
        if file.suffix.lower() in (".xls", ".ods", ".pdf", ".json", ".html", ".docx", ".xml"):
            raise CommandError(f"WPRN cannot write {file.suffix} files. Use .xlsx or .csv.")
        upkeep.record_usage()
        lines = [each for each in reports.report(by, period) if each.jobs]
        file.write_bytes(
            export.write_report(by, lines, "xlsx" if file.suffix.lower() == ".xlsx" else "csv")
        )
        self.say(f"Wrote {file}. Rows: {len(lines)}.")
        total = reports.total_of(lines)
        if total.uncounted_jobs or total.unknown_color_jobs:
            self.say(
                f"Jobs whose pages could not be counted: {total.uncounted_jobs}. Jobs left out of "
                f"the colour pages because their colour is unknown: {total.unknown_color_jobs}."
            )
