from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers.driverless.setup import NEEDS
from printers.management import discovery
from printers.protocol.errors import FormatError
from printers.serving import dns


class Command(RefusingCommand):
    help = "Show DNS-SD records, in zone file format, by which clients find driverless printers."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--zone",
            required=True,
            help="a DNS domain in the clients' search list, such as example.com",
        )
        discovery.add_arguments(parser)

    def handle(self, *args: Any, zone: str, **options: Any) -> None:
        listed, warnings = discovery.listed_in(options, *NEEDS)
        try:
            records = dns.zone_file(listed, discovery.base_url_in(options), zone)
        except FormatError as error:
            raise CommandError(str(error)) from error
        self.stdout.write(records, ending="")
        for warning in warnings:
            self.stderr.write(warning)
