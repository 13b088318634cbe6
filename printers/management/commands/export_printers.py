from pathlib import Path
from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand
from printers.models import Printer
from printers.spreadsheets.writing import write_sheet


class Command(RefusingCommand):
    help = "Write all printers to a CSV file that import_printers reads."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        file.write_bytes(write_sheet(Printer.objects.all()))
