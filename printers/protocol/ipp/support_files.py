"""Client print support files: draft-ietf-ipp-install-04, sections 3.1 and 3.2."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drivers.archives.windows import Architecture
from printers.protocol.ipp import Group

SUPPORTED = "client-print-support-files-supported"
QUERY = "client-print-support-files-query"
_FILTER_NAMES = ("client-print-support-files-filter", "client-print-support-files-request")
UNKNOWN = "unknown"

CPU_TYPES = {
    Architecture.X86: "x86-32",
    Architecture.AMD64: "x86-64",
    Architecture.ARM: "arm",
    Architecture.ARM64: "arm64",  # Assumed: it is newer than the draft.
    Architecture.IA64: "itantium",  # Spelt as in the draft.
}
_FILTERED = {
    "uri-scheme",
    "os-type",
    "cpu-type",
    "document-format",
    "natural-language",
    "compression",
    "file-type",
    "digital-signature",
}
# The early draft's names, and the right spelling of Itanium.
_SYNONYMS = {"ms-win-2k": "windows-nt-5", "ms-win-nt": "windows-nt", "itanium": "itantium"}
_SEPARATORS = re.compile(r"[<,=\x00-\x1f\x7f-\x9f]")

Filter = dict[str, set[str]]


def windows_os_types(versions: Sequence[str]) -> list[str]:
    """IANA's names run windows-nt-5, windows-nt-5.1 and so on."""
    return ["windows-nt", *(f"windows-nt-{version.removesuffix('.0')}" for version in versions)]


@dataclass(frozen=True)
class Offer:
    """One driver download, as a value of client-print-support-files-supported."""

    uri: str
    fields: Mapping[str, Sequence[str]]

    def encode(self) -> bytes:
        pairs = [f"uri={self.uri}<"]
        for name, items in self.fields.items():
            pairs.append(f"{name}={','.join(_SEPARATORS.sub('_', item) for item in items)}<")
        return "".join(pairs).encode()

    def matches(self, wanted: Filter) -> bool:
        scheme = self.uri.partition(":")[0]
        fields = {**self.fields, "uri-scheme": [scheme, scheme.removesuffix("s")]}
        return all(
            UNKNOWN in fields[name] or any(_covers(own, items) for own in fields[name])
            for name, items in wanted.items()
        )


def _covers(own: str, wanted: set[str]) -> bool:
    # A file in "en" also serves a client that asks for "en-us".
    return own in wanted or any(re.fullmatch(rf"{re.escape(own)}-[a-z]{{2}}", w) for w in wanted)


def read_filter(operation: Group) -> Filter | None:
    """Return a request's filter, or None. Fields that are unsupported or empty are ignored."""
    name = next((name for name in _FILTER_NAMES if name in operation.attributes), None)
    if not name:
        return None
    wanted = {}
    for pair in operation.text(name).lower().split("<"):
        field, _, listed = (part.strip() for part in pair.partition("="))
        items = {_SYNONYMS.get(item, item) for item in map(str.strip, listed.split(",")) if item}
        if field in _FILTERED and items:
            wanted[field] = items
    return wanted
