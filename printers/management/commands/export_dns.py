from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers import discovery
from printers.driverless._setup import NEEDS
from printers.management import _discovery
from printers.protocol.errors import FormatError


class Command(RefusingCommand):
    help = "Show DNS-SD records, in zone file format, by which clients find driverless printers."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--zone",
            required=True,
            help="a DNS domain in the clients' search list, such as example.com",
        )
        _discovery.add_arguments(parser)

    def handle(self, *args: Any, zone: str, **options: Any) -> None:
        listed, warnings = _discovery.listed_in(options, *NEEDS)
        try:
            records = discovery.zone_file(listed, _discovery.base_url_in(options), zone)
        except FormatError as error:
            raise CommandError(str(error)) from error
        self.stdout.write(records, ending="")
        for warning in warnings:
            self.stderr.write(warning)
