import pytest
from hypothesis import given
from hypothesis import strategies as st

from printers.protocol import ipp
from printers.protocol.ipp import Group, Message, Value, values
from printers.protocol.ipp.codes import GroupTag, Operation, Tag
from printers.protocol.ipp.printer import capabilities_of, supplies_of
from printers.protocol.ipp.relay import request_for_device
from tests.support.ipp_client import request


def test_bytes():
    attributes = {"a": values(Tag.KEYWORD, "x", "yz"), "n": values(Tag.INTEGER, -2)}
    message = Message((1, 1), 0x0B, 7, [Group(GroupTag.OPERATION, attributes)])
    data = bytes.fromhex(
        "0101 000b 00000007 01 44000161000178 4400000002797a 2100016e0004fffffffe 03"
    )
    assert message.encode() == data
    assert ipp.decode([data]) == message


items = st.builds(Value, st.sampled_from([Tag.TEXT, Tag.OCTETS, Tag.NO_VALUE]), st.binary())
attributes = st.dictionaries(
    st.text("abc-", min_size=1), st.lists(items, min_size=1, max_size=3), max_size=3
)


@given(
    st.lists(st.builds(Group, st.sampled_from([1, 2, 4]), attributes), max_size=3),
    st.integers(1, 40),
)
def test_a_message_reads_the_same_however_it_is_cut(groups, step):
    message, parser = Message((2, 0), 2, 1, groups), ipp.Parser(ipp.REQUEST_BYTES)
    data = message.encode() + b"document"
    at = next(at for at in range(0, len(data), step) if parser.feed(data[at : at + step]))
    assert (parser.message, parser.rest + data[at + step :]) == (message, b"document")


@pytest.mark.parametrize(
    "body",
    [
        "44000161000178 03",  # before any group
        "01 440000000178 03",  # a further value of no attribute
        "01 21000161000100 03",  # an integer of one byte
        "01 44ffff",
        "01 340001610000 03",  # a collection with no end
        "01 370001610000 03",
        "01 340001610000" + "3400000000" * 16 + "3700000000" * 17 + "03",
    ],
)
def test_malformed_messages(body):
    with pytest.raises(ipp.IppError) as refusal:
        ipp.decode([bytes.fromhex("0101000b00000001" + body)])
    assert refusal.value.status == 0x0400


def test_only_ordinary_attributes_are_relayed():
    subscription = Group(0x06, {"notify-recipient-uri": values(Tag.URI, "mailto:a")})
    job = Group(GroupTag.JOB, {"copies": values(Tag.INTEGER, 2), "job-id": values(Tag.INTEGER, 9)})
    extras = {"job_uri": "ipp://h/printers/p/jobs/5", "purge_job": True, "job_ids": [1, 2]}
    asked = request(Operation.PRINT_JOB, version=(1, 0), groups=[subscription, job], **extras)
    relayed = request_for_device(asked, "ipp://127.0.0.1:631/d", [(1, 0), (1, 1), (2, 0)])
    assert [list(group.attributes) for group in relayed.groups] == [
        ["attributes-charset", "attributes-natural-language", "printer-uri"],
        ["copies"],
    ]
    assert relayed.version == (1, 1)


def test_supplies_and_capabilities():
    device = Group(
        GroupTag.PRINTER,
        {
            "printer-supply": values(Tag.OCTETS, "index=1;maxcapacity=200;level=50;", "level=-2;"),
            "printer-supply-description": values(Tag.TEXT, "Toner", "Drum"),
            "printer-supply-info-uri": values(Tag.URI, "http://127.0.0.1/"),
            "notify-events-supported": values(Tag.KEYWORD, "none"),
        },
    )
    assert supplies_of(device) == [("Toner", 25), ("Drum", None)]
    assert list(capabilities_of(device)) == ["printer-supply", "printer-supply-description"]
