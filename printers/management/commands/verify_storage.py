from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import printable
from drivers.models import DriverBuild
from drivers.storage import object_store
from drivers.uploads import all_uploads
from printers.building.verifying import verify
from printers.management.commands import build_webpnp


class Command(build_webpnp.Command):
    help = "Read every stored object, and rebuild missing or corrupt ones from the originals."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--check", action="store_true", help="report, and repair nothing")

    def handle(self, *args: Any, check: bool, **options: Any) -> None:
        store = object_store()
        lost = [each for each in all_uploads() if store.sha256_of(each.key) != each.sha256]
        verdict = verify()
        rebuildable = [each.key for each in verdict.bad_builds]
        rebuildable += [each.key for each in verdict.bad_packages]
        self.say(f"Read back with cabarchive, one package for each build: {verdict.read_back}.")
        self.say(*(f"Not read back: {each}." for each in verdict.not_read))
        self.say(*(f"Missing or corrupt: {key}" for key in (*(e.key for e in lost), *rebuildable)))
        if rebuildable:
            if check:
                raise CommandError("Storage is damaged. Run this without --check to rebuild.")
            for key in rebuildable:
                store.remove(key)
            DriverBuild.objects.filter(pk__in=[each.pk for each in verdict.bad_builds]).delete()
            self.build()
        if lost:
            raise CommandError(
                f"Originals cannot be rebuilt: {', '.join(map(str, lost))}. Upload the same files "
                "again, or restore them with `wprn copy_originals --from BACKUP`."
            )
        if verdict.misbuilt:
            faults = printable(" ".join(verdict.misbuilt))
            raise CommandError(f"WPRN has built these wrongly. Please report it. {faults}")
        self.say("Every stored object is intact.")
