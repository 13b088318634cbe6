"""Reads a device's IPP answer, however malformed, and returns only valid IPP.

Real devices leave collections open, put members outside them, give numbers the wrong size, and
send text in their own character set. Clients' requests never come here: `ipp.Parser` reads those.
"""

import re
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress

from drivers.archives import text
from printers.protocol.ipp import DEEPEST_COLLECTION, Group, Message, Value, clipped
from printers.protocol.ipp.codes import GroupTag, Tag

_HEADER = struct.Struct(">BBHI")
_FIRST_VALUE_TAG = 0x10
_OUT_OF_BAND = (0x10, 0x12, 0x13)  # unsupported, unknown and no-value.
_URI_SCHEME = 0x46
_WORD = rb"[A-Za-z0-9._-]{1,255}"
_NAME = re.compile(_WORD)
_TOKEN = rb"[-A-Za-z0-9!#$&.+^_]{1,127}"
# Where reading resumes after a length that cannot be right: a value tag, and then a name.
_NEXT_ATTRIBUTE = re.compile(rb"[\x21-\x23\x30-\x36\x41-\x49]\0([\x05-\x40])(?=[a-z][a-z0-9-]{4})")
_TEXT_SIZES: dict[int, tuple[Tag, int]] = {
    Tag.TEXT: (Tag.TEXT, 1023),
    Tag.NAME: (Tag.NAME, 255),
    Tag.TEXT_WITH_LANGUAGE: (Tag.TEXT, 1023),
    Tag.NAME_WITH_LANGUAGE: (Tag.NAME, 255),
}
_CHARSETS = {"shift_jis": "cp932", "windows-31j": "cp932", "gb2312": "gb18030", "gbk": "gb18030"}
_CHARSETS |= {name: name for name in ("euc-jp", "euc-kr", "big5", "koi8-r")}
_CHARSETS |= {f"iso-8859-{n}": f"iso8859_{n}" for n in (2, 5, 7, 9, 15)}
_CHARSETS |= {f"windows-{n}": f"cp{n}" for n in range(1250, 1259)}


def _is_resolution(data: bytes) -> bool:
    return len(data) == 9 and min(struct.unpack_from(">ii", data)) > 0 and data[8] in (3, 4)


def _is_range(data: bytes) -> bool:
    return len(data) == 8 and _signed(data[:4]) <= _signed(data[4:])


def _is_date(data: bytes) -> bool:
    limits = [(1, 12), (1, 31), (0, 23), (0, 59), (0, 60), (0, 9), (43, 45), (0, 11), (0, 59)]
    pairs = zip(data[2:], limits, strict=False)
    return len(data) == 11 and data[8] != 44 and all(a <= each <= b for each, (a, b) in pairs)


# The check from RFC 8011, 5.1, for each syntax whose invalid values are dropped, not repaired.
_IS_VALID: dict[int, Callable[[bytes], object]] = {
    Tag.KEYWORD: _NAME.fullmatch,
    Tag.OCTETS: lambda data: len(data) <= 1023,
    Tag.RESOLUTION: _is_resolution,
    Tag.RANGE: _is_range,
    Tag.DATE_TIME: _is_date,
    Tag.URI: re.compile(rb"[A-Za-z][A-Za-z0-9+.-]{0,30}:[!-~]{1,990}").fullmatch,
    _URI_SCHEME: re.compile(rb"[a-z][a-z0-9+.-]{0,62}").fullmatch,
    Tag.CHARSET: re.compile(rb"[!-@\[-~]{1,63}").fullmatch,
    Tag.LANGUAGE: re.compile(rb"[a-z]{2,8}(-[a-z0-9]{2,8}){0,4}").fullmatch,
    Tag.MEDIA_TYPE: re.compile(rb"(?=.{,255}\Z)%b/%b(;%b=%b)*" % ((_TOKEN,) * 4)).fullmatch,
}
# Values of these pairs of syntaxes may share an attribute.
_ALIKE: dict[int, int] = {Tag.NAME: Tag.KEYWORD, Tag.RANGE: Tag.INTEGER}


def read_answer(body: bytes) -> Message | None:
    """Return all that can be read of an answer, or None if it is not IPP at all."""
    if len(body) < _HEADER.size or body[0] not in (1, 2):
        return None
    major, minor, status, request_id = _HEADER.unpack_from(body)
    return repaired(Message((major, minor), status, request_id, _groups_in(body)))


def repaired(answer: Message) -> Message:
    """Return the answer with its text in UTF-8, and without values that cannot be repaired."""
    charset = _CHARSETS.get(answer.operation_group.text("attributes-charset").lower(), "")
    groups = []
    for group in answer.groups:
        attributes = {
            name: valid
            for name, items in group.attributes.items()
            if _NAME.fullmatch(name.encode("latin-1")) and (valid := _valid(name, items, charset))
        }
        groups.append(Group(group.tag, attributes))
    return Message(answer.version, answer.code, answer.request_id, groups)


def _groups_in(body: bytes) -> list[Group]:
    groups: dict[int, Group] = {}  # Some devices open a group again, and go on with it.
    group_tag = int(GroupTag.OPERATION)
    current: list[Value] = []
    depth = previous_tag = 0
    fields = list(_fields(body))
    closed = _closed_collections(fields)
    for at, (tag, name, data) in enumerate(fields):
        if tag < _FIRST_VALUE_TAG:
            group_tag = tag
            current = []
            depth = 0
            continue
        if name and depth:
            # The device has named a member as it would an attribute, or has named it twice.
            if previous_tag != Tag.MEMBER_NAME and tag not in (Tag.MEMBER_NAME, Tag.END_COLLECTION):
                current.append(Value(Tag.MEMBER_NAME, name))
        elif name:
            current = []
            group = groups.setdefault(group_tag, Group(group_tag))
            group.attributes.setdefault(name.decode("latin-1"), current)
        current.append(Value(tag, data))
        if at in closed:
            depth += 1
        elif tag == Tag.END_COLLECTION and depth:
            depth -= 1
        previous_tag = tag
    return list(groups.values())


def _closed_collections(fields: list[tuple[int, bytes, bytes]]) -> set[int]:
    """Return the index in `fields` of the start of each collection that has an end."""
    opened: list[int] = []
    closed = set()
    for at, (tag, _, _) in enumerate(fields):
        if tag == Tag.BEGIN_COLLECTION:
            opened.append(at)
        elif tag == Tag.END_COLLECTION and opened:
            closed.add(opened.pop())
    return closed


def _fields(body: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each tag with its name and value. A group's tag has neither."""
    at = _HEADER.size
    while at < len(body) and (tag := body[at]) != GroupTag.END:
        if 0 < tag < _FIRST_VALUE_TAG:
            yield tag, b"", b""
            at += 1
            continue
        name_end = at + 3 + int.from_bytes(body[at + 1 : at + 3])
        end = name_end + 2 + int.from_bytes(body[name_end : name_end + 2])
        if tag and end <= len(body) and name_end - at < 260:
            yield tag, body[at + 3 : name_end], body[name_end + 2 : end]
            at = end
        elif found := _NEXT_ATTRIBUTE.search(body, at + 1):
            at = found.start()
        else:
            return


def _valid(name: str, items: list[Value], charset: str) -> list[Value]:
    """Return the values of an attribute that are valid or can be repaired."""
    if items and items[0].tag == Tag.BEGIN_COLLECTION:
        return _valid_collections(items, charset)
    # A member's name outside any collection has no meaning, and nor have the values after it.
    end = next((at for at, each in enumerate(items) if each.tag == Tag.MEMBER_NAME), len(items))
    plain = [each for each in items[:end] if each.tag != Tag.END_COLLECTION]
    valid = _valid_set(plain, charset)
    # The marker attributes are parallel lists, which a missing value would put out of step.
    return [] if name.startswith("marker-") and len(valid) != len(plain) else valid


def _valid_set(items: list[Value], charset: str) -> list[Value]:
    """Return the valid values that have the same syntax as the first of them."""
    valid = [value for each in items if (value := _valid_value(each, charset))]
    real = [each for each in valid if each.tag not in _OUT_OF_BAND]
    if not real:
        return valid[:1]
    syntax = _ALIKE.get(real[0].tag, real[0].tag)
    return [each for each in real if _ALIKE.get(each.tag, each.tag) == syntax]


def _valid_collections(items: list[Value], charset: str) -> list[Value]:
    """Return the collections that are whole, each without its invalid members."""
    rest = iter(items)
    valid: list[Value] = []
    for item in rest:
        if item.tag == Tag.BEGIN_COLLECTION:
            valid += _collection(rest, charset, depth=1)
    return valid


def _collection(rest: Iterator[Value], charset: str, depth: int) -> list[Value]:
    """Read up to the collection's end. Return nothing if it has no end, or is nested too deep."""
    members: dict[bytes, list[Value]] = {}
    current: list[Value] = []
    for item in rest:
        if item.tag == Tag.END_COLLECTION:
            break
        if item.tag == Tag.MEMBER_NAME:
            current = []
            members.setdefault(item.data, current)
        elif item.tag != Tag.BEGIN_COLLECTION:
            current.append(item)
        elif depth < DEEPEST_COLLECTION:
            current += _collection(rest, charset, depth + 1)
        else:
            for _ in rest:  # Discard the rest, so that the outer collections have no end either.
                pass
    else:
        return []
    valid = [Value(Tag.BEGIN_COLLECTION, b"")]
    for name, items in members.items():
        is_nested = items and items[0].tag == Tag.BEGIN_COLLECTION
        kept = _only_collections(items) if is_nested else _valid_set(items, charset)
        if kept and _NAME.fullmatch(name):
            valid += [Value(Tag.MEMBER_NAME, name), *kept]
    return [*valid, Value(Tag.END_COLLECTION, b"")]


def _only_collections(items: list[Value]) -> list[Value]:
    """Drop the plain values that stand between collections which are already valid."""
    kept = []
    depth = 0
    for item in items:
        if item.tag == Tag.BEGIN_COLLECTION:
            depth += 1
        if depth:
            kept.append(item)
        if item.tag == Tag.END_COLLECTION:
            depth -= 1
    return kept


def _valid_value(value: Value, charset: str) -> Value | None:
    """Return the value, repaired if need be, or None if it cannot be repaired."""
    tag, data = value
    if tag in (Tag.INTEGER, Tag.ENUM):
        if not 0 < len(data) <= 4 or (tag == Tag.ENUM and _signed(data) < 1):
            return None
        return value if len(data) == 4 else Value(tag, _signed(data).to_bytes(4, signed=True))
    if tag == Tag.BOOLEAN:
        return Value(tag, bytes([any(data)])) if data else None
    if tag in _TEXT_SIZES:
        plain_tag, size = _TEXT_SIZES[tag]
        if tag != plain_tag:
            data = data[int.from_bytes(data[:2]) + 4 :]
        return Value(plain_tag, clipped(decoded(data, charset), size).encode())
    if tag in _OUT_OF_BAND:
        return Value(tag, b"")
    if Tag.KEYWORD <= tag < Tag.MEMBER_NAME:
        data = data.strip(b"\0 ")
    if tag in (Tag.CHARSET, Tag.LANGUAGE):
        data = data.lower()
    if tag == Tag.MEDIA_TYPE:
        data = data.replace(b"; ", b";")
    return Value(tag, data) if tag in _IS_VALID and _IS_VALID[tag](data) else None


def decoded(data: bytes, charset: str = "") -> str:
    """Decode a device's text, trying both UTF-8 and the character set that the device names.

    Many devices name one character set and use UTF-8, or the reverse. If neither fits, the code
    page is detected.
    """
    is_wide = charset.startswith(("utf-16", "utf-32"))
    for codec in filter(None, [charset, "utf-8"] if is_wide else ["utf-8", charset]):
        with suppress(UnicodeDecodeError):
            return data.decode(codec).replace("\0", "")
    return text.decode(data.replace(b"\0", b""))


def _signed(data: bytes) -> int:
    return int.from_bytes(data, signed=True)
