from argparse import ArgumentTypeError
from datetime import date
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers import jobs, usage


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is no date. Write it like 2026-01-31.") from None


class Command(RefusingCommand):
    help = "Write how much each user, printer or location has printed, as CSV or xlsx."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="xlsx if its name ends so, and otherwise CSV")
        parser.add_argument("--by", required=True, choices=usage.GROUPINGS)
        for flag, name in (("--from", "first"), ("--to", "last")):
            said = f"the {name} day, like 2026-01-31"
            parser.add_argument(flag, dest=name, type=_day, metavar="DATE", help=said)

    def handle(self, *args: Any, file: Path, by: str, **options: Any) -> None:
        try:
            period = usage.Period.between(options["first"], options["last"])
        except ValueError as error:
            raise CommandError(str(error)) from error
        if file.suffix.lower() in (".xls", ".ods", ".pdf", ".json", ".html", ".docx", ".xml"):
            raise CommandError(f"{file.suffix} cannot be written. Name the file .xlsx or .csv.")
        jobs.record_usage()
        lines = [each for each in usage.report(by, period) if each.jobs]
        file.write_bytes(
            usage.write_report(by, lines, "xlsx" if file.suffix.lower() == ".xlsx" else "csv")
        )
        self.say(f"Wrote {file}. Rows: {len(lines)}.")
        total = usage.total_of(lines)
        if total.uncounted_jobs or total.unknown_color_jobs:
            self.say(
                f"The pages leave out {total.uncounted_jobs} uncounted jobs. The colour pages also "
                f"leave out {total.unknown_color_jobs} jobs whose colour is not known."
            )
