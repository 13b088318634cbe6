from pathlib import Path
from typing import Any

from django.core.management import CommandParser

from drivers import publishing
from drivers.formats.inf_warnings import some
from drivers.formats.trust.outcome import outcome
from drivers.management.base import RefusingCommand
from drivers.management.sources import add_source_arguments, package_at
from drivers.models import DriverPackage
from drivers.uploads import import_package


class Command(RefusingCommand):
    help = "Store and analyse a driver package, as an upload in the admin does."
    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        add_source_arguments(parser)
        for flag, description in {
            "--publish": "also replace the versions that printers use now",
            "--ship-whole-folder": "ship files that the INF does not name, too",
            "--serve-despite-missing-files": "serve architectures that lack files",
        }.items():
            parser.add_argument(flag, action="store_true", help=description)

    def handle(self, *args: Any, path: Path, **options: Any) -> None:
        switches = {name: options[name] for name in DriverPackage.SWITCHES}
        package, is_new = import_package(
            package_at(path), code_page=options["code_page"], **switches
        )
        self.say(f"Imported {package}." if is_new else f"Already imported, as {package}.")
        if options["publish"]:
            publishing.publish([package], user=None)
        served: dict[str, list[str]] = {}
        for version in (versions := list(package.versions.with_package().order_by("pk"))):
            architectures = served.setdefault(version.model_name, [])
            architectures += [version.architecture] if version.slots else []
        for model, architectures in served.items():
            self.say(f"  {model} ({some(architectures) or 'not served'})")
        self.say(*dict.fromkeys(map(outcome, package.findings["infs"])))
        self.say(*(f"Warning: {warning}" for warning in package.findings["warnings"]))
        if held := [each.model_name for each in versions if each.slots and not each.published_at]:
            self.say(
                f"Not published for {some(held, 3)}: it would replace a version that is in use or "
                "newer, or it awaits approval. Publish it in the admin, or add --publish."
            )
