from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand
from printers.management.arguments import named_package
from printers.webpnp import trials


class Command(RefusingCommand):
    help = "Reject a driver package. This ends its trial, and it stops waiting for approval."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("package", help="the driver package's file name or number")

    def handle(self, *args: Any, package: str, **options: Any) -> None:
        self.say(trials.reject(named_package(package), user=None))
