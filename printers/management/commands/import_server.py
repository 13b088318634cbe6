from pathlib import Path
from typing import Any

from django.core.management import CommandError, CommandParser

from drivers.management.base import RefusingCommand, printable
from printers.agent.packaging import for_windows
from printers.importing import server_export
from printers.importing.server import ServerImport
from printers.management import lists
from printers.protocol.errors import FormatError


class Command(RefusingCommand):
    help = (
        "Import the drivers, printers and settings of a Windows print server. First write the "
        "export script with --write-script, and run it on that server."
    )
    uses_storage = True

    def add_arguments(self, parser: CommandParser) -> None:
        parser.add_argument("file", type=Path, help="the zip file that the export script wrote")
        parser.add_argument(
            "--write-script",
            action="store_true",
            help="write the export script to the file (NAME.ps1), and import nothing",
        )
        lists.add_answer_arguments(parser)

    def handle(self, *args: Any, file: Path, dry_run: bool, **options: Any) -> None:
        if options["write_script"]:
            if file.suffix.lower() != ".ps1":
                raise CommandError("The script's file name must end with .ps1.")
            file.write_bytes(for_windows(server_export.SCRIPT.read_text()))
            return self.say(f"Wrote {file}. Run it on the old server, as an administrator.")
        try:
            with server_export.opened(file) as export:
                server_import = ServerImport(export, None, lists.answers_in(options))
                planned = server_import.preview() if dry_run else server_import.apply()
        except FormatError as error:
            raise CommandError(printable(f"{file}: {error}")) from error
        self.say(
            *lists.report(planned, server_import.sheet),
            *lists.unused_answers(options, server_import.sheet),
            f"New driver packages: {len(server_import.packages)}. "
            f"New settings profiles: {server_import.profile_count}.",
            f"{'Would import' if dry_run else 'Imported'}: {planned.summary}.",
        )
