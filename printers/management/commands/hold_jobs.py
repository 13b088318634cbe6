from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand
from printers.management._names import named_printer
from printers.models import Job, Printer


class Command(RefusingCommand):
    help = "Accept a printer's jobs but keep them on the server, or release them again."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer")
        parser.add_argument("--release", action="store_true", help="print them, and stop holding")

    def handle(self, *args: Any, release: bool, **options: Any) -> None:
        printer = named_printer(options["printer"])
        Printer.objects.filter(pk=printer.pk).update(holds_jobs=not release)
        waiting = Job.objects.filter(printer=printer, stage=Job.Stage.WAITING).count()
        state = "no longer holds" if release else "now holds"
        self.say(f"{printer} {state} its jobs. Waiting: {waiting}.")
        if printer.direct and not release:
            self.say("Warning: jobs that PCs send straight to the device are not held.")
