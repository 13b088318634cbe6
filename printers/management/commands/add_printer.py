from functools import partial
from typing import Any

from django.core.exceptions import NON_FIELD_ERRORS, ValidationError
from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from drivers.models import Driver
from printers.devices import matching
from printers.devices.device import Device
from printers.devices.probing import Found
from printers.driverless.setup import advice_on
from printers.importing import field_text
from printers.management.commands.probe_device import ask, port
from printers.models import FormerName, Printer
from printers.protocol import names
from printers.webpnp import servers

_OPTIONAL = [name for name in field_text.FIELDS if name not in ("name", "device_uri")]
# The placeholder and the help of each option. A field's choices are added to its help.
_HELP = {
    "location": ("TEXT", "where the printer is"),
    "comment": ("TEXT", "a comment for users"),
    "paper": ("SIZE", "the default paper size"),
    "orientation": ("VALUE", "the default orientation"),
    "duplex": ("VALUE", "the default for two-sided printing"),
    "color": ("VALUE", "the default colour mode"),
    "copies": ("N", "the default number of copies"),
    "collate": ("VALUE", "whether copies are collated by default"),
    "tray": ("TRAY", "the default tray"),
    "quality": ("VALUE", "the default print quality"),
    "allowed_networks": ("LIST", "allow only these networks, such as 10.1.0.0/16,10.2.3.4"),
    "paused": ("", "refuse new jobs until the printer is resumed"),
    "direct": ("", "direct printing: PCs send jobs straight to the device"),
    "certificate_pin": ("SHA256", "the fingerprint of the device's self-signed certificate"),
    "unc_path": ("PATH", r"for NFC tags: \\server\share, if a Windows server also shares it"),
    "wsd_id": ("ID", "for NFC tags: the WSD device ID"),
    "wsd_address": ("URL", "for NFC tags: the WSD discovery URL"),
    "snmp_version": ("VERSION", "the SNMP version, if not 2c or 1"),
    "snmp_port": ("N", "the SNMP port (default: 161)"),
    "snmp_user": ("USER", "the user name for SNMP version 3"),
    "snmp_auth": ("METHOD", "SNMP version 3 authentication, if not SHA-1"),
    "snmp_privacy": ("METHOD", "SNMP version 3 encryption, if not AES-128"),
    "replaces": ("LIST", r"old connections for the agent to remove, such as \\server\share"),
    "holds_jobs": ("", "accept jobs, but keep them on this server until they are released"),
    "printed_once_sent": ("", "count a job as printed once it is sent to the device"),
    "skip_port_check": ("", "do not connect to the device's port to see whether it is on"),
    "muted": ("", "send no alerts about this printer"),
    "off_from": ("TIME", "when the device is switched off each day, such as 19:00"),
    "off_until": ("TIME", "when the device is switched on again, such as 07:00"),
    "off_at_weekends": ("", "the device is switched off on Saturdays and Sundays"),
    "driverless": ("", "add the printer without a vendor's driver"),
    "language": ("LANGUAGE", "the printer language of a Raw (port 9100) or LPR device"),
    "can_color": ("VALUE", "whether the device prints in colour, if that is not detected"),
    "can_duplex": ("VALUE", "whether the device prints two-sided, if that is not detected"),
    "mono_only": ("", "print every driverless job in black and white"),
}


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _assign(printer: Printer, texts: dict[str, str]) -> None:
    """Set and validate the fields, and name the option that each error is about."""
    lines: list[str] = []
    for check in (partial(field_text.assign, printer, texts), printer.validate_unique):
        try:
            check()
        except ValidationError as error:
            for name, messages in error.message_dict.items():
                prefix = {NON_FIELD_ERRORS: "", "name": "name: "}.get(name, f"{_flag(name)}: ")
                lines += (prefix + message for message in messages)
    if lines:
        raise CommandError("\n".join(map(printable, lines)))


class Command(RefusingCommand):
    help = (
        "Add a printer. If WPRN is running, it prepares the driver download by itself. Otherwise, "
        "run build_webpnp."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("name", help="the name that users see")
        parser.add_argument(
            "--driver",
            metavar="MODEL",
            help="the name of an uploaded driver (default: the one that fits the device's model)",
        )
        parser.add_argument(
            "--device-uri",
            required=True,
            metavar="ADDRESS",
            help="the device address, such as 10.0.0.7, ipp://10.0.0.7/ipp/print or "
            "lpd://10.0.0.7/queue",
        )
        parser.add_argument(
            "--ipp-port",
            type=port,
            metavar="N",
            help="the port on which to ask the device for its model (default: 631)",
        )
        parser.add_argument(
            "--snmp-password",
            "--snmp-community",
            "--community",
            metavar="TEXT",
            help="the SNMP community name (default: public), or the version 3 password",
        )
        parser.add_argument(
            "--snmp-privacy-password",
            metavar="TEXT",
            help="the encryption password for SNMP version 3",
        )
        for name in _OPTIONAL:
            metavar, description = _HELP[name]
            if choices := field_text.choices_of(name):
                description += f": {', '.join(choices)}"
            if field_text.is_switch(name):
                parser.add_argument(
                    _flag(name), action="store_const", const="yes", help=description
                )
            else:
                parser.add_argument(_flag(name), metavar=metavar, help=description)

    def handle(self, *args: Any, **options: Any) -> None:
        names_of_fields = (*field_text.FIELDS, *Printer.SNMP_PASSWORDS)
        given = {name: options[name] for name in names_of_fields if options[name] is not None}
        printer = Printer()
        _assign(printer, given)
        if options["driverless"] and options["driver"] is not None:
            raise CommandError("Use either --driver or --driverless, not both.")
        if options["driverless"]:
            self._ask_for_language(printer, given, options["ipp_port"])
        elif options["driver"] is None:
            printer.driver = self._ask_for_driver(printer, given, options["ipp_port"])
        elif named := Driver.objects.filter(name_key=Driver.key_for(options["driver"])).first():
            printer.driver = named
        else:
            raise CommandError(Driver.explain_unknown(options["driver"], Driver.objects.all()))
        warnings = FormerName.warnings_for([printer])
        printer.clean()
        printer.validate_unique()  # Again, because asking the device may have taken a while.
        printer.save()
        self.say(f"Added {printer}. Printer URL:")
        address_of = names.port_url if printer.driver else names.ipp_uri
        self.say(*(f"  {address_of(url, printer.name)}" for url in servers.target().base_urls))
        self.say(*(f"Warning: {each}" for each in (*warnings, *advice_on(printer))))

    def _ask_for_language(self, printer: Printer, given: dict[str, str], ipp_port: int) -> None:
        """Probe a driverless printer's device, unless its language is given or it speaks IPP."""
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
            self._use_probe_result(printer, given, found)

    def _ask_for_driver(self, printer: Printer, given: dict[str, str], ipp_port: int) -> Driver:
        """Probe the device, fill in the fields that were not given, and return its driver."""
        found = ask(given["device_uri"], ipp_port, Device.of(printer).snmp)
        fits = matching.fits_for(found)
        driver = matching.exact_fit(found, fits)
        if not driver:
            if fits:
                near = " or ".join(f'"{fit.driver}"' for fit in fits[:5])
                advice = f"Choose one with --driver: {near}."
            else:
                advice = "Upload one, or name one with --driver."
            if found.setup.formats:
                advice += " The device also works with --driverless."
            model = found.model or "this device, which does not report its model"
            raise CommandError(printable(f"WPRN cannot choose a driver for {model}. {advice}"))
        self._use_probe_result(printer, given, found)
        self.say(f"The device is {found.model}, so the printer gets the driver {driver}.")
        return driver

    def _use_probe_result(self, printer: Printer, given: dict[str, str], found: Found) -> None:
        """Set the fields that the device reported, except those that the user gave."""
        proposed = found.printer_fields | found.driverless_fields
        detected = {name: value for name, value in proposed.items() if name not in given}
        if found.device_uri == found.tls_uri and not printer.certificate_pin:
            raise CommandError(
                "The device accepts only encrypted (TLS) connections, and its certificate is not "
                "trusted. If this is the device's own fingerprint, add the printer with: "
                f"--device-uri {found.tls_uri} --certificate-pin {found.fingerprint}"
            )
        # A URI with a login or a pin is kept as it was given, because both are bound to it.
        if not (printer.device.user or printer.certificate_pin) or "://" not in given["device_uri"]:
            detected["device_uri"] = found.device_uri
        printer.device_model = found.model
        printer.device_traits = found.traits
        if found.warning:
            self.say(f"Warning: {found.warning}")
        _assign(printer, detected)
