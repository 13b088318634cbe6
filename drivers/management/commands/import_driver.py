from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers import publishing, readiness, stack
from drivers.inf.inf_warnings import some
from drivers.management.base import RefusingCommand, add_source_arguments, package_at, printable
from drivers.models import DriverPackage
from drivers.uploads import UnconfirmedOptionsError, import_package


class Command(RefusingCommand):
    help = "Check and store a driver package, as uploading it in the admin does."
    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        add_source_arguments(parser)
        for flag, description in {
            "--publish": "publish it, even if it replaces the versions that PCs get now",
            "--confirm": "apply the options even if the driver package is already in use",
            "--ship-whole-folder": "include the whole folder, not only the files the INF names",
            "--serve-despite-missing-files": "use the driver despite missing files",
        }.items():
            parser.add_argument(flag, action="store_true", help=description)

    def handle(self, *args: Any, path: Path, **options: Any) -> None:
        switches = {name: options[name] for name in DriverPackage.SWITCHES}
        is_confirmed = options["confirm"] or options["publish"]
        chosen = {"code_page": options["code_page"], "is_confirmed": is_confirmed}
        try:
            package, is_new = import_package(package_at(path), **chosen, **switches)
        except UnconfirmedOptionsError as error:
            raise CommandError(printable(f"{error} To go ahead, add --confirm.")) from error
        self.say(f"Imported {package}." if is_new else f"Already imported, as {package}.")
        if options["publish"]:
            changes = stack.publishing([package], stack.drivers_of([package]))
            for each in sorted({switch for change in changes for switch in change.downgrades}):
                self.say(
                    f"Warning: this is a downgrade for {each.architecture_label} PCs, "
                    f"from {each.before} to {each.after}."
                )
            publishing.publish([package], user=None)
        versions = list(package.versions.with_package().order_by("pk"))
        processors_by_model: dict[str, list[str]] = {}
        for version in versions:
            processors = processors_by_model.setdefault(version.model_name, [])
            if version.slots:
                processors.append(version.get_architecture_display())
        for model, processors in processors_by_model.items():
            self.say(f"  {model}: {some(processors) or 'cannot be installed'}")
        for row in readiness.rows_of([package])[package.pk]:
            verdict = f"{row.verdict.headline}. {row.verdict.detail}".strip()
            self.say(f"{row.architecture_label}, {some(row.models, 3)}: {verdict}")
        self.say(*(f"Warning: {warning}" for warning in package.findings["warnings"]))
        if DriverPackage.objects.filter(pk=package.pk, is_rejected=True).exists():
            self.say(f"{package} was rejected. To publish it anyway, add --publish.")
        elif held := [each.model_name for each in versions if each.slots and not each.published_at]:
            self.say(
                f"Not published for {some(held, 3)}: it would replace another version, or is "
                "waiting for approval. Publish it in the admin, or add --publish."
            )
