"""Reads devices' malformed IPP answers. Whatever is kept of an answer must be valid IPP."""

import struct

import pytest

from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.protocol.ipp.lenient import read_answer
from tests.support.environment import shared


def field(tag, name, data=b""):
    return struct.pack(">BH", tag, len(name)) + name + struct.pack(">H", len(data)) + data


STATE = field(Tag.ENUM, b"printer-state", b"\0\0\0\3")
OPEN, END = field(Tag.BEGIN_COLLECTION, b"media-col"), field(Tag.END_COLLECTION, b"")
MEMBER, PLAIN = field(Tag.MEMBER_NAME, b"", b"media-type"), field(Tag.KEYWORD, b"", b"plain")
INNER = field(Tag.MEMBER_NAME, b"", b"media-size") + field(Tag.BEGIN_COLLECTION, b"")


def read(fields, charset=b"utf-8"):
    head = b"\2\0\0\0\0\0\0\1\1" + field(Tag.CHARSET, b"attributes-charset", charset) + b"\4"
    answer = read_answer(head + fields)
    assert ipp.decode([answer.encode()]) == answer
    return answer.group(GroupTag.PRINTER)


@pytest.mark.parametrize(
    "fault",
    [
        OPEN + MEMBER + PLAIN,
        OPEN + INNER + MEMBER + PLAIN + END,
        MEMBER + PLAIN,
        END,
        PLAIN,
        b"\4",
        b"\0",
        OPEN + INNER * 40 + END * 41,
        b"\x34\0\x09media-col",
        b"\x41\0\x0cprinter-info\xff\xf0too short",
        field(Tag.INTEGER, b"copies-default", b"far too long"),
        field(Tag.ENUM, b"print-quality-default", bytes(4)),
        field(Tag.RANGE, b"copies-supported", struct.pack(">ii", 9, 1)),
        field(Tag.RESOLUTION, b"printer-resolution-default", bytes(9)),
        field(Tag.DATE_TIME, b"printer-current-time", bytes(11)),
        field(Tag.MEDIA_TYPE, b"document-format-default"),
        field(Tag.KEYWORD, b"sides-default", b"one sided"),
        field(Tag.KEYWORD, b"a bad name", b"x"),
        field(0x7E, b"unassigned-tag", b"x"),
    ],
)
def test_a_fault_costs_only_its_own_attribute(fault):
    assert read(fault + STATE + b"\3").attributes == {"printer-state": ipp.values(Tag.ENUM, 3)}
    assert read(STATE + fault).number("printer-state") == 3


def test_what_can_be_repaired_is_kept():
    named_member = OPEN + field(Tag.KEYWORD, b"media-type", b"plain") + END
    assert read(named_member) == read(OPEN + MEMBER + PLAIN + END + b"\3")
    assert read(named_member).texts("media-col") == ["", "media-type", "plain", ""]
    assert read(field(Tag.ENUM, b"printer-state", b"\3")) == read(STATE)
    assert read(field(Tag.BOOLEAN, b"color", b"\0\0\0\xff")).number("color") == 1
    assert read(field(Tag.NAME, b"name", b"a\x1b" + b"b" * 300)).text("name") == "a " + "b" * 253
    mixed = field(Tag.KEYWORD, b"sides", b"a\0") + field(Tag.INTEGER, b"", bytes(4)) + PLAIN
    assert read(mixed).texts("sides") == ["a", "plain"]


def test_parallel_lists_never_get_out_of_step():
    kinds = field(Tag.KEYWORD, b"marker-types", b"waste box") + field(Tag.KEYWORD, b"", b"toner")
    assert read(kinds).attributes == {}


@pytest.mark.parametrize(
    ("charset", "codec", "text"),
    [
        (b"Shift_JIS", "cp932", "トナー"),
        (b"shift_jis", "utf-8", "トナー"),
        (b"utf-8", "latin-1", "Behälter"),
        (b"windows-1251", "cp1251", "Тонер"),
        (b"hex", "utf-8", "Behälter"),
    ],
)
def test_the_character_set_is_honoured(charset, codec, text):
    assert read(field(Tag.NAME, b"name", text.encode(codec)), charset).text("name") == text


def test_a_web_page_is_no_answer():
    assert read_answer(b"<!doctype html>") is None


def test_real_devices_lose_nothing():
    for path in shared("corpus/devices/ipp").iterdir():
        strict = ipp.decode([path.read_bytes()]).group(GroupTag.PRINTER).attributes
        lenient = read_answer(path.read_bytes()).group(GroupTag.PRINTER).attributes
        lost = {
            name: items
            for name, items in strict.items()
            if len(lenient.get(name, [])) != len(items)
        }
        assert lost == {}, path.name
