import asyncio
import json
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.devices import matching, probing
from printers.devices.device import SnmpLogin
from printers.protocol.errors import FormatError


def port(text: str) -> int:
    """Parse an option's TCP or UDP port number."""
    if not 0 < int(text) < 65536:
        raise ValueError(text)
    return int(text)


def ask(address: str, ipp_port: int | None, login: SnmpLogin) -> probing.Found:
    """Probe the device at this address, or raise CommandError."""
    try:
        return asyncio.run(probing.probe(address, ipp_port, login))
    except FormatError as error:
        raise CommandError(printable(str(error))) from error


class Command(RefusingCommand):
    help = "Ask a device for its model and features, and show which uploaded drivers fit it."
    prints_data = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "address",
            help="an IP address, a host name, or a full address such as ipp://10.0.0.7/ipp/print",
        )
        parser.add_argument(
            "--ipp-port", type=port, metavar="N", help="the IPP port (default: 631)"
        )
        parser.add_argument(
            "--snmp-port", type=port, metavar="N", help="the SNMP port (default: 161)"
        )
        parser.add_argument(
            "--community", default="", help="the SNMP community name (default: public)"
        )
        parser.add_argument("--json", action="store_true", help="write JSON")

    def handle(self, *args: Any, address: str, **options: Any) -> None:
        login = SnmpLogin(port=options["snmp_port"], password=options["community"])
        found = ask(address, options["ipp_port"], login)
        fits = matching.fits_for(found)
        facts = {
            "model": found.model,
            "device_uri": found.device_uri,
            "location": found.location,
            "color": found.colour,
            "duplex": found.duplex,
            "answered_by": found.answered_by,
            "suggested_name": matching.name_for(found),
            "language": found.language,
            "driverless": bool(found.setup.formats),
            "warning": found.warning,
            "tls_uri": found.tls_uri,
            "fingerprint": found.fingerprint,
            "supplies": [each._asdict() for each in found.supplies],
            "drivers": [fit.driver.name for fit in fits],
            "reasons": {fit.driver.name: fit.reason for fit in fits},
        }
        if options["json"]:
            return self.stdout.write(json.dumps(facts, indent=2))
        known = {True: "yes", False: "no", None: "unknown"}
        self.say(
            f"Model: {found.model or 'unknown'}",
            f"Answers by: {' and '.join(found.answered_by) or 'neither IPP nor SNMP'}",
            f"Device address: {found.device_uri}",
            f"Location: {found.location or 'not reported'}",
            f"Prints in colour: {known[found.colour]}",
            f"Prints two-sided: {known[found.duplex]}",
            f"Printer language: {found.language or 'not reported'}",
            f"Driverless printing: {found.setup.verdict()[1]}",
            *(f"{name}: {'unknown' if p is None else f'{p}%'}" for name, p in found.supplies),
            *(f"Matching driver (by {fit.reason}): {fit.driver}" for fit in fits),
        )
        if found.warning:
            self.say(f"Warning: {found.warning}")
        if found.fingerprint:
            self.say(
                f"To encrypt jobs (TLS), add the printer with: --device-uri {found.tls_uri} "
                f"--certificate-pin {found.fingerprint}"
            )
        if not fits:
            self.say("No uploaded driver is known to fit. Upload the vendor's driver for it.")
