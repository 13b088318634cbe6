from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers.agent import packaging
from printers.management.discovery import add_base_url_argument, base_url_in
from printers.runtime import base_urls


class Command(RefusingCommand):
    help = "Write the agent installer, for Intune or Group Policy."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "file", type=Path, help="NAME.intunewin for Intune, or NAME.zip for Group Policy"
        )
        add_base_url_argument(parser)

    def handle(self, *args: Any, file: Path, base_url: str | None, **options: Any) -> None:
        form = file.suffix.lower()[1:]
        if form not in packaging.FORMS:
            raise CommandError("The file name must end with .intunewin or .zip.")
        base_url = base_url_in({"base_url": base_url})
        file.write_bytes(packaging.package(base_url, form))
        self.say(f"Wrote {file}. PCs that install it will check in at {base_url}.")
        if base_urls.is_local(base_url):
            self.say(
                f"Warning: other PCs cannot reach {base_url}. Set the server address "
                "(WPRN_BASE_URLS), and export again."
            )
        if form == "intunewin":
            detection = file.with_suffix(".detect.ps1")
            detection.write_bytes(packaging.files(base_url)["detect.ps1"])
            self.say(f"Intune also needs the detection script, {detection}.")
