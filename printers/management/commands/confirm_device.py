from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.jobs import help_desk
from printers.management.arguments import named_printer


class Command(RefusingCommand):
    help = "Use the other device that has taken over a printer's address, and send it the jobs."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer", help="the printer's name")

    def handle(self, *args: Any, printer: str, **options: Any) -> None:
        try:
            self.say(help_desk.confirm_device(named_printer(printer)))
        except help_desk.JobError as error:
            raise CommandError(printable(str(error))) from error
