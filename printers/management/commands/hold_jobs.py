from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand
from printers.management.arguments import named_printer
from printers.models import Job, Printer


class Command(RefusingCommand):
    help = "Hold a printer's jobs on this server instead of printing them, or release them."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer", help="the printer's name")
        parser.add_argument(
            "--release", action="store_true", help="print the held jobs, and stop holding new ones"
        )

    def handle(self, *args: Any, release: bool, **options: Any) -> None:
        printer = named_printer(options["printer"])
        Printer.objects.filter(pk=printer.pk).update(holds_jobs=not release)
        waiting = Job.objects.filter(printer=printer, stage=Job.Stage.WAITING).count()
        state = "no longer holds" if release else "now holds"
        self.say(f"{printer} {state} its jobs. Jobs waiting: {waiting}.")
        if printer.direct and not release:
            self.say("Warning: jobs that PCs send straight to the device are not held.")
