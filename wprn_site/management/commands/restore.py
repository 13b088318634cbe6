from datetime import datetime
from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser, call_command
from django.utils import timezone

from drivers.management.base import RefusingCommand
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

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        with data_folder.locked():
            manifest = backups.restore(file)
            call_command("migrate", verbosity=0)
            self.claim_storage()
        made_at = datetime.fromtimestamp(manifest.made_at, timezone.get_current_timezone())
        self.say(f"Restored the backup of {made_at:%Y-%m-%d %H:%M %Z}.")
        try:
            call_command("build_webpnp", stdout=self.stdout)
        except CommandError as error:
            raise CommandError(
                f"The backup is restored, but some driver downloads are not prepared. {error}"
            ) from error
