from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import printable
from drivers.models import DriverBuild
from drivers.storage import object_store
from drivers.uploads import all_uploads
from printers.management.commands import build_webpnp
from printers.webpnp.verifying import verify


class Command(build_webpnp.Command):
    help = (
        "Check every stored file. Driver downloads that are missing or corrupt are prepared "
        "again from the uploaded driver packages."
    )

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument(
            "--check", action="store_true", help="only report damage, and repair nothing"
        )

    def handle(self, *args: Any, check: bool, **options: Any) -> None:
        store = object_store()
        lost = [each for each in all_uploads() if store.sha256_of(each.key) != each.sha256]
        verdict = verify()
        rebuildable = [each.key for each in verdict.bad_builds]
        rebuildable += [each.key for each in verdict.bad_packages]
        self.say(f"Driver downloads unpacked as a spot check: {verdict.read_back}.")
        self.say(*(f"Could not be unpacked for checking: {each}." for each in verdict.not_read))
        self.say(*(f"Missing or corrupt: {key}" for key in (*(e.key for e in lost), *rebuildable)))
        if rebuildable:
            if check:
                raise CommandError("Storage is damaged. To repair it, run this without --check.")
            for key in rebuildable:
                store.remove(key)
            DriverBuild.objects.filter(pk__in=[each.pk for each in verdict.bad_builds]).delete()
            self.build()
        if lost:
            raise CommandError(
                f"These uploaded files are missing or corrupt: {', '.join(map(str, lost))}. "
                "Upload the same files again, or "
                "restore them with `wprn copy_originals --from BACKUP`."
            )
        if verdict.misbuilt:
            faults = printable(" ".join(verdict.misbuilt))
            raise CommandError(
                f"WPRN has prepared faulty driver downloads. Please report this as a bug. {faults}"
            )
        self.say("Every stored file is intact.")
