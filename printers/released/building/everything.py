"""This module is now `printers.building.full_build`."""

from printers.building.full_build import build_everything

__all__ = ["build_everything"]
