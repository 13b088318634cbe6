from pathlib import Path
from typing import Any

from django.conf import settings
from django.core.management import CommandError, CommandParser
from django.db import connection
from django.template.defaultfilters import pluralize

from drivers.management.base import RefusingCommand
from printers.persistence import backups, sqlite_file


class Command(RefusingCommand):
    help = "Write the database and the uploads to one file. The server may be running."
    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="the backup; only its owner can read it")

    def prepare_database(self) -> None:
        """Set up no new site, whose empty backup could replace a good one."""
        if not connection.introspection.table_names():
            raise CommandError(
                f"There is nothing to back up, because the database is empty. The data folder is "
                f"{settings.DATA_DIR}. Use the same WPRN_ settings as the server."
            )
        super().prepare_database()

    def handle(self, *args: Any, file: Path, **options: Any) -> None:
        target = file.resolve()
        is_other_kind = target.exists() and not target.is_file()
        if is_other_kind or not target.parent.is_dir() or target == sqlite_file.path():
            raise CommandError(
                f"Cannot write a backup to {file}. Name a file in an existing folder."
            )
        count = len(backups.back_up(target).uploads)
        self.say(f"Backed up the database and {count} upload{pluralize(count)} to {file}.")
