"""Walks DER that asn1crypto has no schema for."""

from collections.abc import Iterator

from asn1crypto import parser

OCTET_STRING, SEQUENCE = 4, 16
# What asn1crypto raises for bytes that are not what they claim to be.
ERRORS = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
_UNIVERSAL = 0


def children(contents: bytes) -> Iterator[tuple[int | None, bytes]]:
    """The universal tag and the contents of each DER value in a row."""
    at = 0
    while at < len(contents):
        # Slicing off one value at a time keeps a list of thousands of members linear.
        size_bytes = contents[at + 1] & 0x7F if contents[at + 1] & 0x80 else 0
        size = int.from_bytes(contents[at + 2 : at + 2 + size_bytes]) or contents[at + 1]
        end = at + 2 + size_bytes + size
        class_, _, tag, _, inner, _ = parser.parse(contents[at:end], strict=True)
        yield tag if class_ == _UNIVERSAL else None, inner
        at = end
