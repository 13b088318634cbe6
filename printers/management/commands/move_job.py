from typing import Any

from django.core.management import CommandParser

from printers.jobs import help_desk
from printers.management.arguments import JobCommand, named_printer
from printers.models import Job


class Command(JobCommand):
    help = "Move jobs to a printer with the same driver, or reprint failed ones there."

    def add_arguments(self, parser: CommandParser) -> None:
        super().add_arguments(parser)
        parser.add_argument(
            "--to", required=True, metavar="PRINTER", help="the printer to move them to"
        )

    def act(self, job: Job, **options: Any) -> str:
        return help_desk.move(job, named_printer(options["to"]))
