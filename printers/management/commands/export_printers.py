from pathlib import Path
from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand
from printers.importing.lists import write_sheet
from printers.models import Printer


class Command(RefusingCommand):
    help = "Write all printers, without passwords, to a CSV file that import_printers can read."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="the CSV file to write")

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        file.write_bytes(write_sheet(Printer.objects.all()))
