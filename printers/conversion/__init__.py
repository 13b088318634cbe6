"""Converts a document to a device's language, with Ghostscript and cups-filters.

    JPEG ───► imagetopdf ──┐                        ┌─► pdftops ───────────────────► PostScript
    raster ─► rastertopdf ─┼─► PDF ─► pdftopdf ─────┼─► gs ────────────────────────► PCL 5, PCL XL
    PDF ───────────────────┘     paper, pages, fit  └─► gstoraster ─► rastertopwg ─► raster

Documents are untrusted, so `_sandbox` runs each program with no network and none of WPRN's files.
"""

from printers.conversion._order import Order
from printers.conversion._pipeline import Converted, convert
from printers.conversion._sandbox import ConversionError, why_unavailable

__all__ = ["ConversionError", "Converted", "Order", "convert", "why_unavailable"]
