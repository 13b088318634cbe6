from datetime import datetime
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser, call_command
from django.utils import timezone

from drivers.management.base import RefusingCommand, refuse_root
from printers.persistence import backups
from wprn_site.server import data_folder


class Command(RefusingCommand):
    help = (
        "Replace the database with the one in a backup, put the uploads back, and prepare the "
        "driver downloads. Stop the server first."
    )
    needs_database = False

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="a file that `wprn backup` has written")
        parser.add_argument(
            "--replace-other-site",
            action="store_true",
            help="restore although the present site has printers, and is not the backup's",
        )

    def handle(self, *args: Any, file: Path, replace_other_site: bool, **options: Any) -> None:
        refuse_root()
        with data_folder.locked():
            manifest, dropped = backups.restore(file, replaces_other_site=replace_other_site)
            call_command("migrate", verbosity=0)
            self.claim_storage()
        made_at = datetime.fromtimestamp(manifest.made_at, timezone.get_current_timezone())
        self.say(f"Restored the backup of {made_at:%Y-%m-%d %H:%M %Z}.")
        if dropped:
            self.say("These unfinished jobs were not in it, and must be printed again:", *dropped)
        try:
            call_command("build_webpnp", stdout=self.stdout)
        except CommandError as error:
            raise CommandError(
                f"The backup is restored, but some driver downloads are not prepared. {error}"
            ) from error
