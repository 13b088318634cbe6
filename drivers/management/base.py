"""What every command shares: a refusal is one message, with no traceback."""

from typing import Any

from django.conf import settings
from django.core.exceptions import ValidationError
from django.core.management import BaseCommand, CommandError, call_command
from django.db import OperationalError, connection
from django.db.migrations.executor import MigrationExecutor

from drivers.formats.errors import PackageError
from drivers.locks import lock
from drivers.storage import StorageError
from drivers.validation import describe_errors


class RefusingCommand(BaseCommand):
    requires_system_checks = []
    needs_database = True

    def execute(self, *args: Any, **options: Any) -> Any:
        try:
            if self.needs_database:
                self.prepare_database()
            return super().execute(*args, **options)
        except (PackageError, StorageError) as error:
            raise CommandError(printable(str(error))) from error
        except ValidationError as error:
            raise CommandError(printable(" ".join(describe_errors(error)))) from error
        except OperationalError as error:
            raise CommandError(
                f"The database failed: {' '.join(str(error).split())}. "
                "Check that it is up, and WPRN_DATABASE_URL."
            ) from error
        except BrokenPipeError:
            raise SystemExit(1) from None  # The reader, such as `head`, has seen enough.
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            raise CommandError(f"{where}{error.strerror or error}.") from error

    def prepare_database(self) -> None:
        """Set up an empty database. Upgrading one is left to `serve` or `migrate`."""
        if not _is_migrated():
            with lock("migrate"):
                is_empty = not connection.introspection.table_names()
                if is_empty:
                    call_command("migrate", verbosity=0)
                    self.say(f"Set up a new site. Its data folder is {settings.DATA_DIR}.")
                elif not _is_migrated():
                    raise CommandError("The database needs upgrading. Run `wprn migrate`.")

    def say(self, *lines: str) -> None:
        for line in lines:
            self.stdout.write(printable(line))


def printable(text: str) -> str:
    """Text from a package or another server must not steer the terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def _is_migrated() -> bool:
    executor = MigrationExecutor(connection)
    return not executor.migration_plan(executor.loader.graph.leaf_nodes())
