"""The released name of `printers.bulk_insert`."""

from printers.bulk_insert import insert_rows

__all__ = ["insert_rows"]
