"""IPP messages and their encoding: RFC 8010, section 3.

A collection stays as it is on the wire, a flat run of values. So nothing here recurses, and a
relayed attribute keeps its bytes.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from printers.protocol.errors import FormatError
from printers.protocol.ipp.codes import GroupTag, Status, Tag

MEDIA_TYPE = "application/ipp"
REQUEST_BYTES = 128 * 1024
RESPONSE_BYTES = 8 * 1024**2
DEEPEST_COLLECTION = 16

_HEADER = struct.Struct(">BBHI")
_FIRST_VALUE_TAG = 0x10
_LENGTH = struct.Struct(">h")
_DEPTH_CHANGES: dict[int, int] = {
    Tag.BEGIN_COLLECTION: 1,
    Tag.MEMBER_NAME: 0,
    Tag.END_COLLECTION: -1,
}
_FIXED_SIZES: dict[int, int] = {
    Tag.INTEGER: 4,
    Tag.ENUM: 4,
    Tag.BOOLEAN: 1,
    Tag.DATE_TIME: 11,
    Tag.RESOLUTION: 9,
    Tag.RANGE: 8,
}


class IppError(FormatError):
    """A request fails, with the status that its client should get."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Value(NamedTuple):
    """One value as it is on the wire: its syntax tag and its bytes."""

    tag: int
    data: bytes

    @property
    def text(self) -> str:
        data = self.data
        if self.tag in (Tag.TEXT_WITH_LANGUAGE, Tag.NAME_WITH_LANGUAGE):
            data = data[int.from_bytes(data[:2], "big") + 4 :]
        return data.decode(errors="replace").replace("\0", "")

    @property
    def number(self) -> int | None:
        is_number = self.tag in (Tag.INTEGER, Tag.ENUM, Tag.BOOLEAN)
        return int.from_bytes(self.data, "big", signed=True) if is_number else None


Attributes = dict[str, list[Value]]


def values(tag: Tag, *items: str | int | bytes) -> list[Value]:
    """Encode each item as a value with this tag."""

    def encode(item: str | int | bytes) -> bytes:
        if isinstance(item, int):
            return item.to_bytes(_FIXED_SIZES[tag], "big", signed=True)
        return item.encode() if isinstance(item, str) else item

    return [Value(tag, encode(item)) for item in items]


def clipped(text: str, size: int) -> str:
    """Return the text as one line of at most `size` bytes, as IPP's text and name syntaxes need."""
    text = text[:size]
    if not text.isprintable():
        text = "".join(each if each.isprintable() else " " for each in text)
    return text.encode()[:size].decode(errors="ignore")


@dataclass
class Group:
    tag: int
    attributes: Attributes = field(default_factory=dict)

    def texts(self, name: str) -> list[str]:
        return [value.text for value in self.attributes.get(name, [])]

    def text(self, name: str) -> str:
        items = self.attributes.get(name)
        return items[0].text if items else ""

    def number(self, name: str) -> int | None:
        items = self.attributes.get(name)
        return items[0].number if items else None


@dataclass
class Message:
    version: tuple[int, int]
    code: int  # An operation in a request, a status in a response.
    request_id: int
    groups: list[Group] = field(default_factory=list)

    def group(self, tag: GroupTag) -> Group:
        for group in self.groups:
            if group.tag == tag:
                return group
        return Group(tag)

    @property
    def operation_group(self) -> Group:
        return self.group(GroupTag.OPERATION)

    def encode(self) -> bytes:
        out = bytearray(_HEADER.pack(*self.version, self.code, self.request_id))
        for group in self.groups:
            out.append(group.tag)
            for name, items in group.attributes.items():
                label = name.encode("latin-1")
                for tag, data in items:
                    out += struct.pack(">BH", tag, len(label)) + label
                    out += struct.pack(">H", len(data)) + data
                    label = b""
        return bytes(out) + bytes([GroupTag.END])


def opening_group(attributes: Attributes) -> Group:
    """Return an operation group that starts with the charset and language, as IPP requires."""
    opening = {
        "attributes-charset": values(Tag.CHARSET, "utf-8"),
        "attributes-natural-language": values(Tag.LANGUAGE, "en"),
    }
    return Group(GroupTag.OPERATION, opening | attributes)


class Parser:
    """Reads a message as its bytes arrive. What follows the attributes is left in `rest`."""

    def __init__(self, limit: int) -> None:
        self.message: Message | None = None  # Set as soon as the header is here.
        self.rest = b""
        self._limit = limit
        self._data = bytearray()
        self._at = _HEADER.size
        self._values: list[Value] | None = None
        self._depth = 0

    def feed(self, chunk: bytes) -> Message | None:
        """Take more bytes. Return the message once its attributes are complete, and else None."""
        self._data += chunk
        if len(self._data) < _HEADER.size:
            return None
        if not self.message:
            major, minor, code, request_id = _HEADER.unpack_from(self._data)
            self.message = Message((major, minor), code, request_id)
        while self._at < len(self._data):
            tag = self._data[self._at]
            if self._at >= self._limit:
                raise IppError(Status.TOO_LARGE, f"The attributes exceed {self._limit} bytes.")
            if tag >= _FIRST_VALUE_TAG:
                if not self._read_value(tag, self.message.groups):
                    return None
                continue
            _require(tag and not self._depth, "A group starts in the wrong place.")
            self._at += 1
            self._values = None
            if tag == GroupTag.END:
                self.rest = bytes(memoryview(self._data)[self._at :])
                self._data = bytearray()  # A slow client's upload keeps its parser for long.
                return self.message
            self.message.groups.append(Group(tag))
        return None

    def _read_value(self, tag: int, groups: list[Group]) -> bool:
        """Read one value into the last group. Return False if its bytes have not all arrived."""
        received, name_at = self._data, self._at + 3
        try:
            (name_size,) = _LENGTH.unpack_from(received, name_at - 2)
            _require(name_size >= 0, "A length is negative.")
            data_at = name_at + name_size + 2
            (size,) = _LENGTH.unpack_from(received, data_at - 2)
        except struct.error:
            return False
        _require(size >= 0, "A length is negative.")
        if data_at + size > len(received):
            return False
        self._at = data_at + size
        _require(size == _FIXED_SIZES.get(tag, size), "A value has the wrong size.")
        if name_size:
            _require(groups and not self._depth, "An attribute starts in the wrong place.")
            # Real devices repeat attributes. The first counts, as it does for CUPS.
            self._values = []
            name = received[name_at : data_at - 2].decode("latin-1")
            groups[-1].attributes.setdefault(name, self._values)
        if self._values is None:
            raise IppError(Status.BAD_REQUEST, "A value has no attribute.")
        if tag in _DEPTH_CHANGES:
            _require(self._depth or tag != Tag.MEMBER_NAME, "A member is outside any collection.")
            self._depth += _DEPTH_CHANGES[tag]
            _require(self._depth >= 0, "A collection ends that never began.")
            _require(self._depth <= DEEPEST_COLLECTION, "Collections are nested too deep.")
        self._values.append(Value(tag, bytes(received[data_at : self._at])))
        return True


def decode(chunks: Iterable[bytes], limit: int = RESPONSE_BYTES) -> Message:
    parser = Parser(limit)
    for chunk in chunks:
        if message := parser.feed(chunk):
            return message
    raise cut_off()


def cut_off() -> IppError:
    return IppError(Status.BAD_REQUEST, "The IPP message is cut off.")


def _require(condition: object, message: str) -> None:
    if not condition:
        raise IppError(Status.BAD_REQUEST, message)
