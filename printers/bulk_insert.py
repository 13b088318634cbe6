from collections.abc import Iterable, Sequence
from typing import Any

from django.db import connection, models

_NEED_ADAPTING = (models.DateTimeField, models.JSONField)


def insert_rows(
    model: type[models.Model], names: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """A bulk_create for the two places where its cost for each value shows in a benchmark."""
    by_name = {field.attname: field for field in model._meta.concrete_fields}
    fields = [by_name[name] for name in names]
    quote = connection.ops.quote_name
    table, columns = quote(model._meta.db_table), ", ".join(quote(f.column or "") for f in fields)
    # Text, numbers and flags reach the database as they are.
    adapted = [(at, f) for at, f in enumerate(fields) if isinstance(f, _NEED_ADAPTING)]
    prepared = [list(row) for row in rows]
    with connection.cursor() as cursor:
        for at, field in adapted:
            # Neighbouring rows mostly hold one and the same object, which is adapted once.
            plain, ready = object(), None
            for row in prepared:
                if row[at] is not plain:
                    plain, ready = row[at], field.get_db_prep_save(row[at], cursor.db)
                row[at] = ready
        marks = ", ".join(["%s"] * len(fields))
        cursor.executemany(f"INSERT INTO {table} ({columns}) VALUES ({marks})", prepared)
