"""Builds and reads the IPP values that have parts: collections, ranges, resolutions and times."""

import struct
from collections.abc import Iterable
from datetime import UTC, datetime

from printers.protocol.ipp import Attributes, Value, values
from printers.protocol.ipp.codes import Tag

_DOTS_PER_INCH = 3


def collection(members: Attributes) -> list[Value]:
    """Return a collection of these members, as the flat run of values that IPP sends."""
    flat = [Value(Tag.BEGIN_COLLECTION, b"")]
    for name, items in members.items():
        if items:
            flat += [*values(Tag.MEMBER_NAME, name), *items]
    return [*flat, Value(Tag.END_COLLECTION, b"")]


def collections(many: Iterable[Attributes]) -> list[Value]:
    return [value for members in many for value in collection(members)]


def members_of(items: list[Value]) -> Attributes:
    """Return the members of the first collection. A nested collection stays a flat run."""
    members: Attributes = {}
    current: list[Value] = []
    depth = 0
    for value in items:
        if value.tag == Tag.END_COLLECTION:
            depth -= 1
        if depth == 1 and value.tag == Tag.MEMBER_NAME:
            current = members.setdefault(value.text, [])
        elif depth > 0:
            current.append(value)
        elif value.tag != Tag.BEGIN_COLLECTION:
            break
        if value.tag == Tag.BEGIN_COLLECTION:
            depth += 1
    return members


def each_collection(items: list[Value]) -> list[Attributes]:
    """Return the members of every collection among an attribute's values."""
    found: list[Attributes] = []
    start = depth = 0
    for at, value in enumerate(items, 1):
        if value.tag == Tag.BEGIN_COLLECTION:
            depth += 1
        elif value.tag == Tag.END_COLLECTION:
            depth -= 1
        if not depth:
            found.append(members_of(items[start:at]))
            start = at
    return found


def number_range(lowest: int, highest: int) -> list[Value]:
    return values(Tag.RANGE, struct.pack(">ii", lowest, highest))


def ranges_in(items: list[Value]) -> list[tuple[int, int]]:
    return [struct.unpack(">ii", each.data) for each in items if each.tag == Tag.RANGE]


def resolutions(*dpi: int) -> list[Value]:
    return values(Tag.RESOLUTION, *(struct.pack(">iiB", n, n, _DOTS_PER_INCH) for n in dpi))


def square_resolutions_in(items: list[Value]) -> list[int]:
    """Return the resolutions, in dots per inch, that are the same across and down."""
    found = (struct.unpack(">iiB", each.data) for each in items if each.tag == Tag.RESOLUTION)
    return [across for across, down, unit in found if (across, unit) == (down, _DOTS_PER_INCH)]


def date_time(moment: datetime | None) -> list[Value]:
    if not moment:
        return values(Tag.NO_VALUE, b"")
    fields = moment.astimezone(UTC).timetuple()[:6]
    return values(Tag.DATE_TIME, struct.pack(">H6B", *fields, 0) + b"+\0\0")
