"""The base class of WPRN's commands, and the arguments that name a driver package."""

import os
import pkgutil
from argparse import ArgumentTypeError
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import Any

from django.apps import apps
from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.management import BaseCommand, CommandError, CommandParser, call_command
from django.db import OperationalError, connection
from django.db.migrations.executor import MigrationExecutor
from django.db.migrations.recorder import MigrationRecorder

from drivers.archives.errors import PackageError
from drivers.archives.text import code_page_named
from drivers.locks import lock
from drivers.signals import storage_claimed, storage_wanted
from drivers.storage.base import StorageError
from drivers.wording import describe_errors


def add_source_arguments(parser: CommandParser) -> None:
    parser.add_argument(
        "path",
        type=Path,
        help="the driver package: a folder, an INF file, an archive or an installer",
    )
    parser.add_argument(
        "--code-page",
        type=_code_page,
        default="",
        help="the INF file's code page, such as 932; needed only if model names look garbled",
    )


def package_at(path: Path | str) -> Path:
    """Return the path of the driver package. For an INF file, that is the INF's folder."""
    path = Path(path)
    return path.absolute().parent if path.suffix.lower() == ".inf" and path.is_file() else path


def _code_page(name: str) -> str:
    try:
        return name and code_page_named(name)
    except ValueError as error:
        raise ArgumentTypeError(str(error)) from error


class RefusingCommand(BaseCommand):
    """A command that reports an expected error in one message, without a traceback."""

    requires_system_checks = []
    needs_database = True
    uses_storage = False
    prints_data = False  # Set this if programs read the output. Remarks then go to standard error.

    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            if self.uses_storage:
                refuse_root()
            if self.needs_database:
                self.prepare_database()
            with ExitStack() as self._cleanup:
                if self.uses_storage:
                    storage_wanted.send(type(self))
                    self.claim_storage()
                return super().execute(*args, **options)
        except (PackageError, StorageError) as error:
            raise CommandError(printable(str(error))) from error
        except ValidationError as error:
            raise CommandError(printable(" ".join(describe_errors(error)))) from error
        except OperationalError as error:
            raise CommandError(
                f"The database failed: {' '.join(str(error).split())}. "
                "Check that the database is running, and its address in WPRN_DATABASE_URL."
            ) from error
        except BrokenPipeError:
            raise SystemExit(1) from None  # The reader, such as `head`, has seen enough.
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise CommandError(f"{where}{error.strerror or error}.") from error

    def claim_storage(self) -> None:
        """Raise StorageError if the storage belongs to another database."""
        storage_claimed.send(type(self), until=self._cleanup)

    def prepare_database(self) -> None:
        """Set up an empty database. Upgrading one is left to `serve` or `migrate`."""
        if _is_migrated():
            return
        if set_up_new_site():
            stream = self.stderr if self.prints_data else self.stdout
            stream.write(new_site_note(), str)
        elif not _is_migrated():
            raise CommandError("The database needs upgrading. Run `wprn migrate`.")

    def get_version(self) -> str:
        return version("wprn")

    def say(self, *lines: str) -> None:
        """Print lines, with control characters escaped."""
        for line in lines:
            self.stdout.write(printable(line))


def refuse_root() -> None:
    """Keep root from writing private files that the server's own user could not read."""
    scratch = settings.SCRATCH_DIR  # Unlike the data folder, this is always made by WPRN.
    if os.geteuid() == 0 and scratch.exists() and (owner := scratch.stat().st_uid):
        raise CommandError(
            f"Run this as the user who owns {settings.DATA_DIR}, as with `sudo -u '#{owner}'`. "
            "The server could not read files that root has written."
        )


def set_up_new_site() -> bool:
    """Migrate the database if it is empty, and return whether it was empty."""
    if _is_migrated():
        return False
    # Another command, or a server that is starting, may be migrating right now.
    with lock("migrate"):
        if is_empty := not connection.introspection.table_names():
            call_command("migrate", verbosity=0)
        return is_empty


def new_site_note() -> str:
    return f"Set up a new WPRN database. The data folder is {settings.DATA_DIR}."


def printable(text: str) -> str:
    """Escape control characters, so that text from a package or server cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _is_migrated() -> bool:
    files = {
        (app.label, module.name)
        for app in apps.get_app_configs()
        for module in pkgutil.iter_modules([f"{app.path}/migrations"])
    }
    if files <= MigrationRecorder(connection).applied_migrations().keys():
        return True  # This is much quicker than loading the migrations.
    executor = MigrationExecutor(connection)
    return not executor.migration_plan(executor.loader.graph.leaf_nodes())
