"""The IPP capabilities of a printer whose device only takes bytes, by socket or LPD."""

import struct
from collections.abc import Sequence

from printers.protocol.ipp import Attributes, Value, values
from printers.protocol.ipp.codes import Tag
from printers.protocol.ipp.printer import Supply

_NO_FINISHING, _PORTRAIT, _NORMAL_QUALITY, _DOTS_PER_INCH = 3, 3, 4, 3
_UNKNOWN_LEVEL = -2


def _only(name: str, items: list[Value]) -> Attributes:
    return {f"{name}-default": items, f"{name}-supported": items}


# IPP 2.0 requires these attributes (PWG 5100.12, 6.2). They offer no real choice, because the
# job's own bytes decide how it is printed.
CAPABILITIES = {
    "color-supported": values(Tag.BOOLEAN, False),
    "pages-per-minute": values(Tag.INTEGER, 0),
    "copies-default": values(Tag.INTEGER, 1),
    "copies-supported": values(Tag.RANGE, struct.pack(">ii", 1, 1)),
    "media-default": values(Tag.NO_VALUE, b""),
    "media-supported": values(Tag.KEYWORD, "iso_a4_210x297mm", "na_letter_8.5x11in"),
    "media-col-default": [Value(Tag.BEGIN_COLLECTION, b""), Value(Tag.END_COLLECTION, b"")],
    **_only("finishings", values(Tag.ENUM, _NO_FINISHING)),
    **_only("orientation-requested", values(Tag.ENUM, _PORTRAIT)),
    **_only("output-bin", values(Tag.KEYWORD, "auto")),
    **_only("print-quality", values(Tag.ENUM, _NORMAL_QUALITY)),
    **_only("sides", values(Tag.KEYWORD, "one-sided")),
    **_only(
        "printer-resolution", values(Tag.RESOLUTION, struct.pack(">iiB", 600, 600, _DOTS_PER_INCH))
    ),
}


def marker_attributes(supplies: Sequence[Supply], kinds: Sequence[str], colour: bool) -> Attributes:
    """Return the supplies as the marker attributes that CUPS reads."""
    levels = (_UNKNOWN_LEVEL if each.percent is None else each.percent for each in supplies)
    attributes = {
        "marker-names": values(Tag.NAME, *(each.name for each in supplies)),
        "marker-levels": values(Tag.INTEGER, *levels),
        "marker-types": values(Tag.KEYWORD, *kinds),
        "marker-colors": values(Tag.NAME, "none") * len(supplies),
    }
    if colour:
        attributes["color-supported"] = values(Tag.BOOLEAN, True)
        attributes["pages-per-minute-color"] = values(Tag.INTEGER, 0)
    return attributes
