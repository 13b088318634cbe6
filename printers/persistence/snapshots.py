"""Copies the whole database into files at one moment, and replaces it from them in one step."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from django.db import connection
from django.db.migrations.executor import MigrationExecutor

from drivers.storage.base import CHUNK_BYTES
from drivers.storage.disk import sync_folder
from printers.persistence import sqlite_file

SQLITE_NAME = "wprn.sqlite3"
_MIGRATIONS = "django_migrations"


@contextmanager
def frozen() -> Iterator[None]:
    """Have every query in the block see the database as of one moment. No writer has to wait."""
    is_sqlite = connection.vendor == "sqlite"
    with connection.cursor() as cursor:
        cursor.execute("BEGIN" if is_sqlite else "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
        try:
            yield
        finally:
            cursor.execute("ROLLBACK")


def dump(folder: Path) -> None:
    """Write the database into this folder. Call this inside `frozen`."""
    if connection.vendor == "sqlite":
        with closing(sqlite3.connect(folder / SQLITE_NAME)) as copy:
            connection.connection.backup(copy)
            # VACUUM leaves out what was deleted. `sqlite_file.recover` knows a copy by its mode.
            copy.executescript("PRAGMA journal_mode = DELETE; VACUUM")
        return
    with connection.connection.cursor() as cursor:
        for table in _own_tables():
            statement = f"COPY {connection.ops.quote_name(table)} TO STDOUT (FORMAT csv, HEADER)"
            with cursor.copy(statement) as rows, (folder / table).open("wb") as file:
                file.writelines(rows)


def replace_sqlite(folder: Path, file: Path) -> None:
    """Put the dump in the file's place. If this is killed halfway, the next start finishes it."""
    (folder / SQLITE_NAME).replace(file)
    sync_folder(file.parent)
    for side_file in sqlite_file.side_files(file):
        side_file.unlink(missing_ok=True)
    sqlite_file.recover(file)


def replace_postgresql(folder: Path, migrations: list[tuple[str, str]]) -> None:
    """Make the tables again as these migrations left them, and fill them from the dump.

    Call this in a transaction. PostgreSQL then undoes all of it if the process is killed.
    """
    quote = connection.ops.quote_name
    tables = sorted(path.name for path in folder.iterdir())
    with connection.connection.cursor() as cursor:
        cursor.execute(
            f"DROP TABLE IF EXISTS {', '.join(map(quote, {*tables, *_own_tables()}))} CASCADE"
        )
        MigrationExecutor(connection).migrate(migrations)
        connection.check_constraints()  # TRUNCATE refuses a table whose checks are still deferred.
        cursor.execute(f"TRUNCATE {', '.join(map(quote, tables))} CASCADE")
        for table in tables:
            _load_table(cursor, table, folder / table)


def _load_table(cursor: Any, table: str, source: Path) -> None:
    quote = connection.ops.quote_name
    with source.open("rb") as file:
        columns = ", ".join(map(quote, file.readline().decode().strip().split(",")))
        with cursor.copy(f"COPY {quote(table)} ({columns}) FROM STDIN (FORMAT csv)") as rows:
            while chunk := file.read(CHUNK_BYTES):
                rows.write(chunk)
    for sequence in connection.introspection.get_sequences(cursor, table):
        cursor.execute(
            f"SELECT setval(%s, max({quote(sequence['column'])})) FROM {quote(table)}",
            [quote(sequence["name"])],
        )


def _own_tables() -> list[str]:
    return [*connection.introspection.django_table_names(only_existing=True), _MIGRATIONS]
