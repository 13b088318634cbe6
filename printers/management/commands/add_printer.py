from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from drivers.models import Driver
from printers import plain_values
from printers.building import servers
from printers.models import Printer
from printers.protocol import names

_OPTIONAL = [name for name in plain_values.FIELDS if name not in ("name", "device_uri")]


class Command(RefusingCommand):
    help = "Add a printer. A running server builds it; otherwise run build_webpnp."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name")
        parser.add_argument("--driver", required=True, metavar="MODEL", help="as its INF names it")
        parser.add_argument("--device-uri", required=True, metavar="URI", help="where jobs go")
        for name in _OPTIONAL:
            flag, choices = f"--{name.replace('_', '-')}", plain_values.choices_of(name)
            if plain_values.is_switch(name):
                parser.add_argument(flag, action="store_const", const="yes")
            else:
                parser.add_argument(flag, help=", ".join(choices))

    def handle(self, *args: Any, **options: Any) -> None:
        driver = Driver.objects.filter(name_key=Driver.key_for(options["driver"])).first()
        if not driver:
            raise CommandError(Driver.explain_unknown(options["driver"], Driver.objects.all()))
        printer = Printer(driver=driver)
        given = {name: options[name] for name in plain_values.FIELDS if options[name] is not None}
        plain_values.assign(printer, given)
        printer.save()
        self.say(f"Added {printer}.")
        self.say(*(f"  {names.port_url(url, printer.name)}" for url in servers.target().base_urls))
        if warning := driver.why_not_served():
            self.say(f"Warning: {warning}")
