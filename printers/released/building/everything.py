"""The released name of `printers.building.full_build`."""

from printers.building.full_build import build_everything

__all__ = ["build_everything"]
