"""Reads DER-encoded structures for which asn1crypto has no schema."""

from collections.abc import Iterator

from asn1crypto import parser

OCTET_STRING, SEQUENCE = 4, 16
# The exceptions that asn1crypto raises for malformed input.
ERRORS = (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError)
_UNIVERSAL = 0


def children(contents: bytes) -> Iterator[tuple[int | None, bytes]]:
    """Yield the tag and contents of each DER value in turn. The tag is None unless universal."""
    at = 0
    while at < len(contents):
        # Give the parser one value at a time. Copying all the rest for each of thousands of members
        # would take quadratic time.
        size_bytes = contents[at + 1] & 0x7F if contents[at + 1] & 0x80 else 0
        size = int.from_bytes(contents[at + 2 : at + 2 + size_bytes]) or contents[at + 1]
        end = at + 2 + size_bytes + size
        class_, _, tag, _, inner, _ = parser.parse(contents[at:end], strict=True)
        yield tag if class_ == _UNIVERSAL else None, inner
        at = end
