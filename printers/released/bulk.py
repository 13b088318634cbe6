"""This module is now `printers.bulk_insert`."""

from printers.bulk_insert import insert_rows

__all__ = ["insert_rows"]
