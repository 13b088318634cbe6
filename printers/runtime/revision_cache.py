"""Keeps rows in memory, and reads a row again only when its `revision` column has changed.

Every write gives a row a new random revision. One query for the number of rows and the sum of
their revisions therefore tells whether anything was added, changed or deleted.
"""

from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from django.db.models import Count, QuerySet, Sum

Key = TypeVar("Key")
Value = TypeVar("Value")

_BATCH = 500


def fingerprint_of(rows: QuerySet[Any]) -> object:
    """Return a value that differs whenever one of these rows is added, changed or deleted."""
    return rows.aggregate(Count("pk"), Sum("revision"))


class RevisionCache(Generic[Key, Value]):
    """A value for each row, by primary key. The owner runs one refresh at a time."""

    def __init__(self) -> None:
        self.values: dict[Key, Value] = {}
        self.skipped: set[Key] = set()  # The rows for which `read` returned no value.
        self._revisions: dict[Key, int] = {}
        self._fingerprint: object = None

    def refresh(
        self, rows: QuerySet[Any], read: Callable[[list[Key]], Mapping[Key, Value]]
    ) -> bool:
        """Call `read` with the keys of new and changed rows. Return whether anything changed.

        `values` is replaced and never altered, so other threads may read it meanwhile. The
        revisions are read before the rows, so a row that is written in between is read again by
        the next refresh.
        """
        fingerprint = fingerprint_of(rows)
        if fingerprint == self._fingerprint:
            return False
        revisions = dict(rows.values_list("pk", "revision"))
        values = {
            key: value
            for key, value in self.values.items()
            if revisions.get(key) == self._revisions[key]
        }
        changed = list(revisions.keys() - values.keys())
        for start in range(0, len(changed), _BATCH):
            values |= read(changed[start : start + _BATCH])
        self.values = values
        self.skipped = revisions.keys() - values.keys()
        self._revisions = revisions
        self._fingerprint = fingerprint
        return True
