from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers import trials
from printers.management._names import named_package, named_printer


class Command(RefusingCommand):
    help = "Try an uploaded package on some printers before it is published, or end that trial."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("package", help="its file name or its number")
        parser.add_argument("printers", nargs="*", metavar="PRINTER", help="none shows the trial")
        parser.add_argument("--end", action="store_true", help="the package goes on waiting")

    def handle(self, *args: Any, printers: list[str], end: bool, **options: Any) -> None:
        package = named_package(options["package"])
        if printers and end:
            raise CommandError("--end ends the whole trial. Name only the printers that go on.")
        if printers or end:
            trials.start(package, list(map(named_printer, printers)), user=None)
        self.say(
            f"Printers that try {package}: {', '.join(trials.printers_trying(package)) or 'none'}."
        )
