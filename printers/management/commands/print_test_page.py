from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.jobs import help_desk
from printers.management.arguments import named_printer
from printers.protocol.ipp import IppError


class Command(RefusingCommand):
    help = "Print a test page. If WPRN is not running, the page waits until it starts."
    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer", help="the printer's name")

    def handle(self, *args: Any, **options: Any) -> None:
        try:
            self.say(
                help_desk.print_test_page(named_printer(options["printer"]), "wprn", "").message
            )
        except IppError as error:
            raise CommandError(printable(str(error))) from error
