from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand
from printers import base_urls
from printers.deployment import packaging
from printers.management._discovery import base_url_in


class Command(RefusingCommand):
    help = "Write the agent's package: FILE.intunewin for Intune, or FILE.zip for Group Policy."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path)
        parser.add_argument("--base-url", help="one of the site's; default: the first")

    def handle(self, *args: Any, file: Path, base_url: str | None, **options: Any) -> None:
        if (form := file.suffix.lower()[1:]) not in packaging.FORMS:
            raise CommandError("End the file's name with .intunewin or .zip.")
        base_url = base_url_in({"base_url": base_url})
        file.write_bytes(packaging.package(base_url, form))
        self.say(f"Wrote {file}. Its PCs ask {base_url}.")
        if base_urls.is_local(base_url):
            self.say(
                f"Warning: other PCs cannot reach {base_url}. Set WPRN_BASE_URLS, and export again."
            )
        if form == "intunewin":
            detection = file.with_suffix(".detect.ps1")
            detection.write_bytes(packaging.files(base_url)["detect.ps1"])
            self.say(f"Intune also needs the detection script, {detection}.")
