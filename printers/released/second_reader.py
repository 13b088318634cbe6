"""The released name of `printers.building.cabinet_check`."""

from printers.building.cabinet_check import LARGEST_CONTENT, NotReadError, read_back

__all__ = ["LARGEST_CONTENT", "NotReadError", "read_back"]
