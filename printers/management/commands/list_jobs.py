import json
from typing import Any

from django.core.management import CommandParser
from django.template.defaultfilters import filesizeformat
from django.utils import timezone

from drivers.management.base import RefusingCommand
from printers.management.arguments import named_printer
from printers.models import Job, Printer


class Command(RefusingCommand):
    help = "List jobs, with the unfinished ones first."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("printer", nargs="?", help="list only this printer's jobs")
        parser.add_argument(
            "--json", action="store_true", help="write JSON, with the same fields as the API"
        )

    def handle(self, *args: Any, printer: str | None, **options: Any) -> None:
        # Loading a whole printer for each job would take most of the time.
        unused = {each.name for each in Printer._meta.fields} - {"id", "name", "holds_jobs"}
        listed = Job.objects.for_display().defer(*(f"printer__{name}" for name in unused))
        if printer is not None:
            listed = listed.filter(printer=named_printer(printer))
        if options["json"]:
            from printers.api.serializers import JobSerializer  # The API takes long to load.

            rows = JobSerializer(listed.iterator(), many=True).data
            return self.stdout.write(json.dumps(rows, indent=2))
        if not listed.exists():
            return self.say("There are no jobs.")
        for job in listed.iterator():
            received = f"{timezone.localtime(job.created_at):%Y-%m-%d %H:%M:%S}"
            size = filesizeformat(job.size).replace("\N{NO-BREAK SPACE}", " ")
            sender = f"{job.user} at {job.address}" if job.address else job.user
            state = f"{job.outcome}. {job.details}".strip()
            self.say(f"{job.pk:>6}  {received}  {job.printer}  {sender}  {size}  {state}")
        return None
