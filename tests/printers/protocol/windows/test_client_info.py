import pytest

from printers.protocol.errors import FormatError
from printers.protocol.windows.client_info import Client


def query(major, minor, platform, architecture):
    return f"createexe&{major << 24 | minor << 16 | platform << 8 | architecture}"


@pytest.mark.parametrize(
    ("number", "client"),
    [
        (83952128, "5.1/x86"),
        (100729353, "6.1/amd64"),
        (100794889, "6.2/amd64"),
        (100794885, "6.2/arm"),
        (100860425, "6.3/amd64"),
        (84017670, "5.2/ia64"),
        (167772672, "10.0/x86"),
        (167772681, "10.0/amd64"),
        (167772684, "10.0/arm64"),
    ],
)
def test_reading_and_writing(number, client):
    assert Client.from_query(f"createexe&{number}") == Client.from_text(client)
    assert Client.from_text(client).query == f"createexe&{number}"


@pytest.mark.parametrize(
    ("text", "client"),
    [
        (query(5, 1, 1, 9), "5.1/x86"),
        (query(5, 0, 1, 200), "5.0/x86"),
        (query(5, 2, 0, 9), "5.2/amd64"),
        (query(10, 0, 77, 9), "10.0/amd64"),
        ("createexe&" + "0" * 5000 + "167772681", "10.0/amd64"),
    ],
)
def test_the_platform_rules_of_appendix_a(text, client):
    assert Client.from_query(text) == Client.from_text(client)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (query(6, 0, 1, 0), "platform 1"),
        (query(5, 0, 2, 9), "does not run on x64"),
        (query(6, 1, 2, 5), "does not run on ARM"),
        (query(6, 3, 2, 12), "does not run on ARM64"),
        (query(5, 1, 2, 1), "MIPS"),
        (query(6, 1, 2, 2), "Alpha"),
        (query(10, 0, 2, 3), "PowerPC"),
        (query(10, 0, 2, 4), "architecture 4"),
        (query(4, 0, 2, 0), "version 4.0"),
        (query(7, 0, 2, 0), "version 7.0"),
        *(
            (f"createexe&{bad}", "32-bit")
            for bad in ("", "-1", "+1", "1&2", "٣", "1\n", 2**32, "9" * 9999)
        ),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(text, reason):
    with pytest.raises(FormatError, match=reason):
        Client.from_query(text)
