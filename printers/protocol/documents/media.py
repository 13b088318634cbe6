"""Paper sizes under their IPP names (PWG 5101.1), which end in the size itself."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from printers.protocol.ipp import Attributes, Group, Value, values
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.protocol.ipp.structures import collection, members_of

# The IPP names for each tray that can be a printer's default, the best first.
TRAYS = {
    "upper": ["top", "tray-1", "main"],
    "middle": ["middle"],
    "auto": ["auto"],
    "lower": ["bottom", "tray-2"],
    "manual": ["manual", "by-pass-tray"],
    "envelope": ["envelope"],
    "large-capacity": ["large-capacity"],
}
# The IPP name for each paper that can be a printer's default.
PAPERS = {
    "A4": "iso_a4_210x297mm",
    "Letter": "na_letter_8.5x11in",
    "Legal": "na_legal_8.5x14in",
    "A3": "iso_a3_297x420mm",
    "A5": "iso_a5_148x210mm",
    "A6": "iso_a6_105x148mm",
    "B4": "jis_b4_257x364mm",
    "B5": "jis_b5_182x257mm",
    "Tabloid": "na_ledger_11x17in",
    "Executive": "na_executive_7.25x10.5in",
    "Statement": "na_invoice_5.5x8.5in",
    "Folio": "na_foolscap_8.5x13in",
    "Envelope-10": "na_number-10_4.125x9.5in",
    "Envelope-DL": "iso_dl_110x220mm",
    "Envelope-C5": "iso_c5_162x229mm",
}
_OTHERS = (
    *("iso_b4_250x353mm", "iso_b5_176x250mm", "iso_c4_229x324mm", "iso_c6_114x162mm"),
    *("iso_sra3_320x450mm", "jis_b6_128x182mm", "jpn_hagaki_100x148mm", "na_5x7_5x7in"),
    *("na_arch-b_12x18in", "na_index-3x5_3x5in", "na_index-4x6_4x6in", "na_index-5x8_5x8in"),
    *("na_monarch_3.875x7.5in", "na_number-9_3.875x8.875in", "na_oficio_8.5x13.4in"),
)
_NUMBER = r"([0-9]{1,5}(?:\.[0-9]{1,9})?)"
_NAMED_SIZE = re.compile(rf"_{_NUMBER}x{_NUMBER}(mm|in)\Z")
_PER_UNIT = {"mm": 100, "in": 2540}
_PER_POINT = 2540 / 72
_TOLERANCE = 120  # PPDs and documents round sizes to whole points.


class Size(NamedTuple):
    """A size in hundredths of a millimetre, as IPP gives it."""

    width: int
    height: int

    @classmethod
    def of_points(cls, width: float, height: float) -> "Size":
        return cls(round(width * _PER_POINT), round(height * _PER_POINT))

    def in_points(self) -> tuple[float, float]:
        return round(self.width / _PER_POINT, 2), round(self.height / _PER_POINT, 2)

    def as_members(self) -> Attributes:
        return {
            "x-dimension": values(Tag.INTEGER, self.width),
            "y-dimension": values(Tag.INTEGER, self.height),
        }


def size_of(name: str) -> Size | None:
    """Return the size at the end of an IPP paper name, or None if the name has none."""
    if not (found := _NAMED_SIZE.search(name)):
        return None
    size = Size(*(int(float(each) * _PER_UNIT[found[3]] + 0.01) for each in found.groups()[:2]))
    return size if all(size) else None


def nearest(size: Size, names: Iterable[str]) -> str:
    """Return the name of the paper that has this size, in either orientation, or ""."""

    def distance(name: str) -> int:
        other = size_of(name) or Size(0, 0)
        return max(abs(a - b) for a, b in zip(sorted(size), sorted(other), strict=True))

    return min((name for name in names if distance(name) <= _TOLERANCE), key=distance, default="")


def is_in_custom_range(paper: str, names: Sequence[str]) -> bool:
    """Return whether the paper lies within the custom sizes that a device lists in `names`."""
    least, most = (
        [sorted(size) for each in names if each.startswith(end) and (size := size_of(each))]
        for end in ("custom_min", "custom_max")
    )
    short, long = sorted(size_of(paper) or Size(0, 0))
    is_large_enough = not least or any(a <= short and b <= long for a, b in least)
    return is_large_enough and any(short <= a and long <= b for a, b in most)


def name_for(size: Size) -> str:
    """Return the IPP name of a standard paper of this size, or else a custom name."""
    width, height = sorted(round(each / 100) for each in size)
    own = f"om_{width}x{height}mm_{width}x{height}mm"
    return nearest(size, [*PAPERS.values(), *_OTHERS]) or own


def size_in(media_col: list[Value]) -> Size | None:
    """Return the paper size that a media-col gives, by its dimensions or by its name."""
    members = members_of(media_col)
    given = Group(GroupTag.JOB, members_of(members.get("media-size", [])))
    width = given.number("x-dimension") or 0
    height = given.number("y-dimension") or 0
    if width > 0 and height > 0:
        return Size(width, height)
    return size_of(Group(GroupTag.JOB, members).text("media-size-name"))


def with_size(members: Attributes, name: str) -> Attributes:
    """Return the members of a media-col, changed to the paper of this name."""
    size = size_of(name) or Size(0, 0)
    named = {"media-size-name": values(Tag.KEYWORD, name)} if "media-size-name" in members else {}
    return members | named | {"media-size": collection(size.as_members())}
