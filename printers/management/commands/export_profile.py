from pathlib import Path
from typing import Any

from django.core.management import CommandParser

from drivers.management.base import RefusingCommand
from printers.management import discovery
from printers.serving import listing


class Command(RefusingCommand):
    help = "Write a configuration profile that adds printers to iPhones, iPads and Macs."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="the .mobileconfig file to write")
        parser.add_argument(
            "names", nargs="*", metavar="PRINTER", help="a printer to include, as with --printer"
        )
        discovery.add_arguments(parser)

    def handle(self, *args: Any, file: Path, location: str, **options: Any) -> None:
        options |= {"printer": [*options["printer"], *options["names"]], "location": location}
        listed, warnings = discovery.listed_in(options, "ios", "macos")
        title = f"Printers: {location}" if location else "Printers"
        scope = "/".join([location, *sorted(options["printer"])]).casefold()
        base_url = discovery.base_url_in(options)
        file.write_bytes(listing.apple_profile(listed, base_url, title, scope))
        self.say(f"Wrote {file}. Printers in it: {len(listed)}.", *warnings)
