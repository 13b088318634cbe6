from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from drivers.models import Driver
from printers.building import servers
from printers.devices import matching
from printers.devices.device import Device
from printers.devices.probing import Found
from printers.driverless import advice_on
from printers.management.commands.probe_device import ask, port
from printers.models import FormerName, Printer
from printers.protocol import names
from printers.spreadsheets import field_text

_OPTIONAL = [name for name in field_text.FIELDS if name not in ("name", "device_uri")]


class Command(RefusingCommand):
    help = "Add a printer. A running server builds it; otherwise run build_webpnp."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name")
        parser.add_argument(
            "--driver", metavar="MODEL", help="as its INF names it; without it, the device is asked"
        )
        parser.add_argument(
            "--device-uri", required=True, metavar="URI", help="where jobs go: a URI or an address"
        )
        parser.add_argument("--ipp-port", type=port, metavar="N", help="for asking the device")
        parser.add_argument("--snmp-password", "--snmp-community", "--community")
        parser.add_argument("--snmp-privacy-password")
        for name in _OPTIONAL:
            flag, choices = f"--{name.replace('_', '-')}", field_text.choices_of(name)
            if field_text.is_switch(name):
                parser.add_argument(flag, action="store_const", const="yes")
            else:
                parser.add_argument(flag, help=", ".join(choices))

    def handle(self, *args: Any, **options: Any) -> None:
        names_of_fields = (*field_text.FIELDS, *Printer.SNMP_PASSWORDS)
        given = {name: options[name] for name in names_of_fields if options[name] is not None}
        field_text.assign(printer := Printer(), given)
        if options["driverless"] and options["driver"] is not None:
            raise CommandError("Give either --driver or --driverless.")
        if options["driverless"]:
            self._ask_for_language(printer, given, options["ipp_port"])
        elif options["driver"] is None:
            printer.driver = self._ask_the_device(printer, given, options["ipp_port"])
        elif named := Driver.objects.filter(name_key=Driver.key_for(options["driver"])).first():
            printer.driver = named
        else:
            raise CommandError(Driver.explain_unknown(options["driver"], Driver.objects.all()))
        warnings = FormerName.warnings_for([printer.name])
        printer.clean()
        printer.save()
        self.say(f"Added {printer}.")
        address_of = names.port_url if printer.driver else names.ipp_uri
        self.say(*(f"  {address_of(url, printer.name)}" for url in servers.target().base_urls))
        self.say(*(f"Warning: {each}" for each in (*warnings, *advice_on(printer))))

    def _ask_for_language(self, printer: Printer, given: dict[str, str], ipp_port: int) -> None:
        """Ask a device that was given by its address alone, or whose language is not known."""
        is_whole = "://" in given["device_uri"]
        if printer.language or (is_whole and not printer.device.is_raw):
            return
        try:
            found = ask(given["device_uri"], ipp_port, Device.of(printer).snmp)
        except CommandError as error:
            if not is_whole:
                raise
            self.say(f"Warning: {error}")
        else:
            self._take_over(printer, given, found)

    def _ask_the_device(self, printer: Printer, given: dict[str, str], ipp_port: int) -> Driver:
        """Fills in what was not given, and returns the driver."""
        found = ask(given["device_uri"], ipp_port, Device.of(printer).snmp)
        fits = matching.fits_for(found)
        if not (driver := matching.exact_fit(found, fits)):
            near = " or ".join(f'"{fit.driver}"' for fit in fits[:5])
            cure = f"Choose one with --driver: {near}." if fits else "Upload one, or give --driver."
            cure += " It also works with --driverless." * bool(found.setup.formats)
            model = found.model or "this device, which does not say what it is"
            raise CommandError(printable(f"No stored driver is the only one for {model}. {cure}"))
        self._take_over(printer, given, found)
        self.say(f"The device is {found.model}, and gets the driver {driver}.")
        return driver

    def _take_over(self, printer: Printer, given: dict[str, str], found: Found) -> None:
        proposed = found.printer_fields | found.driverless_fields
        told = {name: value for name, value in proposed.items() if name not in given}
        if found.device_uri == found.tls_uri and not printer.certificate_pin:
            raise CommandError(
                "It speaks only TLS, with a certificate that no authority vouches for. If that is "
                f"its own, give --device-uri {found.tls_uri} --certificate-pin {found.fingerprint}"
            )
        # A URI with a login or a pin is kept as it was given, because both are bound to it.
        if not (printer.device.user or printer.certificate_pin) or "://" not in given["device_uri"]:
            told["device_uri"] = found.device_uri
        printer.device_model, printer.device_traits = found.model, found.traits
        if found.warning:
            self.say(f"Warning: {found.warning}")
        field_text.assign(printer, told)
