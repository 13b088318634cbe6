"""A faster replacement for `bulk_create`."""

from collections.abc import Iterable, Sequence
from typing import Any

from django.db import connection, models

_NEED_ADAPTING = (models.DateTimeField, models.JSONField)


def insert_rows(
    model: type[models.Model], names: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Insert rows of plain values, given in the order of the field `names`.

    `bulk_create` prepares each value separately. Use this only where that cost shows in a
    benchmark.
    """
    by_name = {field.attname: field for field in model._meta.concrete_fields}
    fields = [by_name[name] for name in names]
    quote = connection.ops.quote_name
    table = quote(model._meta.db_table)
    columns = ", ".join(quote(field.column or "") for field in fields)
    # Text, numbers and flags reach the database as they are.
    adapted = [(at, f) for at, f in enumerate(fields) if isinstance(f, _NEED_ADAPTING)]
    prepared = [list(row) for row in rows]
    with connection.cursor() as cursor:
        for at, field in adapted:
            # Neighbouring rows mostly hold one and the same object, which is adapted once.
            last_value, last_adapted = object(), None
            for row in prepared:
                if row[at] is not last_value:
                    last_value = row[at]
                    last_adapted = field.get_db_prep_save(last_value, cursor.db)
                row[at] = last_adapted
        placeholders = ", ".join(["%s"] * len(fields))
        cursor.executemany(f"INSERT INTO {table} ({columns}) VALUES ({placeholders})", prepared)
