from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers.management.arguments import named_package, named_printer
from printers.webpnp import trials


class Command(RefusingCommand):
    help = "Try a driver package on some printers before it is published, or end that trial."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("package", help="the driver package's file name or number")
        parser.add_argument(
            "printers",
            nargs="*",
            metavar="PRINTER",
            help="all the printers to try it on; name none to see the current trial",
        )
        parser.add_argument(
            "--end",
            action="store_true",
            help="end the trial; the driver package still waits for approval",
        )

    def handle(self, *args: Any, printers: list[str], end: bool, **options: Any) -> None:
        package = named_package(options["package"])
        if printers and end:
            raise CommandError(
                "--end ends the whole trial, so it takes no printers. To end the trial for some "
                "printers, leave out --end and name the printers that stay in it."
            )
        if printers or end:
            trials.start(package, list(map(named_printer, printers)), user=None)
        if printers and package.is_rejected:
            self.say(f"{package} stays rejected for all other printers, until it is published.")
        trying = ", ".join(trials.printers_trying(package)) or "none"
        self.say(f"Printers in the trial of {package}: {trying}.")
