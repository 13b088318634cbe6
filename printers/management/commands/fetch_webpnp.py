import shutil
import ssl
import tempfile
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.formats.tree import Scratch
from drivers.management.base import RefusingCommand, printable
from printers import wprn_client
from printers.protocol.client_info import Client
from printers.protocol.errors import FormatError


class Command(RefusingCommand):
    help = "Ask any server for a printer's driver as Windows does, then check and explain it."
    needs_database = False

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("url", help="the printer's URL")
        parser.add_argument("--client", default="10.0/amd64", help="default: %(default)s")
        parser.add_argument("--output", type=Path, metavar="FILE", help="keep the .webpnp here")
        parser.add_argument("--ca-file", metavar="FILE", help="trust these certificates")

    def handle(self, *args: Any, url: str, output: Path | None, **options: Any) -> None:
        tls = ssl.create_default_context(cafile=options["ca_file"])
        try:
            client = Client.from_text(options["client"])
            location = wprn_client.select(url, client, tls)
            with tempfile.TemporaryDirectory(prefix="wprn-fetch-") as temporary:
                scratch = Scratch(Path(temporary))
                package = scratch.new_location()
                wprn_client.download(location, package, tls)
                self.say(f"Client: {client}", f"Location: {location}")
                self.say(f"Size: {package.stat().st_size:,} bytes")
                if output:  # Before the checks: a faulty package is worth a closer look.
                    shutil.copyfile(package, output)
                self._show(wprn_client.explain(package, client, scratch))
        except FormatError as error:
            raise CommandError(printable(str(error))) from error

    def _show(self, explained: wprn_client.Explained) -> None:
        dat, devmode = explained.dat, explained.settings.devmode
        form = f"driver package (/Q {';'.join(dat.packages)})" if dat.packages else "driver (/x /q)"
        self.say(
            f"Installs: {form}",
            f"Printer: {dat.base_name}",
            f"Port: {dat.port_url}",
            f"Server: {dat.server_unc}",
            f"Driver: {dat.driver_name}",
            f"INF: {dat.inf_name}",
            f"Defaults ({dat.bin_name}, {len(devmode.private)} private bytes):",
            *(f"  {label}: {value}" for label, value in devmode.describe().items()),
            f"Registry values: {len(explained.settings.values)}",
            *(
                f"  {value.key}\\{value.name} {value.type.name} {value.text[:80]}"
                for value in explained.settings.values
            ),
            f"Files: {len(explained.files)}",
            *(f"  {file.size:>12,}  {file.path}" for file in explained.files),
            *(f"Warning: {warning}" for warning in explained.warnings),
            explained.second_reading,
            "The package is well formed.",
        )
