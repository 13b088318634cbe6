from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.models import DriverBuild
from drivers.storage import object_store
from drivers.uploads import all_uploads
from printers.management.commands import build_webpnp
from printers.models import WebPnp


class Command(build_webpnp.Command):
    help = "Read every stored object, and rebuild missing or corrupt ones from the originals."

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("--check", action="store_true", help="report, and repair nothing")

    def handle(self, *args: Any, check: bool, **options: Any) -> None:
        store = object_store()
        lost = [each for each in all_uploads() if store.sha256_of(each.key) != each.sha256]
        builds = DriverBuild.objects.only("sha256")
        bad_builds = [each for each in builds if store.sha256_of(each.key) != each.sha256]
        # Replaced files count too, while they exist: a rollback puts them live again.
        kept = (w for w in WebPnp.objects.all() if not w.retired_at or store.size_of(w.key))
        bad_packages = [
            w for w in {each.key: each for each in kept}.values() if not w.hash_stored()
        ]
        rebuildable = [each.key for each in bad_builds] + [each.key for each in bad_packages]
        self.say(*(f"Missing or corrupt: {key}" for key in (*(e.key for e in lost), *rebuildable)))
        if rebuildable:
            if check:
                raise CommandError("Storage is damaged. Run this without --check to rebuild.")
            for key in rebuildable:
                store.remove(key)
            DriverBuild.objects.filter(pk__in=[each.pk for each in bad_builds]).delete()
            self.build()
        if lost:
            raise CommandError(
                f"Originals cannot be rebuilt: {', '.join(map(str, lost))}. Upload the same files "
                "again, or restore them with `wprn copy_originals --from BACKUP`."
            )
        self.say("Every stored object is intact.")
