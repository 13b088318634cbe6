import shutil
import tempfile
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.archives.tree import Scratch
from drivers.management.base import RefusingCommand, printable
from printers.protocol.errors import FormatError
from printers.protocol.windows.client_info import Client
from printers.webpnp.client import Explained, download, explain, select


class Command(RefusingCommand):
    help = (
        "Fetch a printer's driver download as Windows does, from any Web Point-and-Print "
        "server. Then check it, and show what it holds."
    )
    needs_database = False

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("url", help="the printer URL")
        parser.add_argument(
            "--client",
            default="10.0/amd64",
            metavar="VERSION/PROCESSOR",
            help="the Windows version and processor to ask for (default: %(default)s, which is "
            "Windows 10 or 11 on x64)",
        )
        parser.add_argument(
            "--output", type=Path, metavar="FILE", help="save the .webpnp file here"
        )
        parser.add_argument(
            "--ca-file", metavar="FILE", help="trust the CA certificates in this PEM file"
        )

    def handle(self, *args: Any, url: str, output: Path | None, **options: Any) -> None:
        try:
            client = Client.from_text(options["client"])
            location = select(url, client, options["ca_file"])
            with tempfile.TemporaryDirectory(prefix="wprn-fetch-") as temporary:
                scratch = Scratch(Path(temporary))
                package = scratch.new_location()
                download(location, package, options["ca_file"])
                self.say(f"Client: {client}", f"Location: {location}")
                self.say(f"Size: {package.stat().st_size:,} bytes")
                if output:  # Save before checking, so that a faulty file can be examined.
                    shutil.copyfile(package, output)
                self._show(explain(package, client, scratch))
        except FormatError as error:
            raise CommandError(printable(str(error))) from error

    def _show(self, explained: Explained) -> None:
        dat = explained.dat
        devmode = explained.settings.devmode
        if dat.packages:
            method = f"Package-aware (/Q {';'.join(dat.packages)})"
        else:
            method = "Standard (/x /q)"
        self.say(
            f"Installation method: {method}",
            f"Printer: {dat.base_name}",
            f"Port: {dat.port_url}",
            f"Server: {dat.server_unc}",
            f"Driver: {dat.driver_name}",
            f"INF: {dat.inf_name}",
            f"Printing defaults ({dat.bin_name}, with {len(devmode.private)} bytes of the driver's "
            "own settings):",
            *(f"  {label}: {value}" for label, value in devmode.labelled().items()),
            f"Registry values: {len(explained.settings.values)}",
            *(
                f"  {value.key}\\{value.name} {value.type.name} {value.text[:80]}"
                for value in explained.settings.values
            ),
            f"Files: {len(explained.files)}",
            *(f"  {file.size:>12,}  {file.path}" for file in explained.files),
            *(f"Warning: {warning}" for warning in explained.warnings),
            explained.second_reading,
            "The driver download is well formed.",
        )
