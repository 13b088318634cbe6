"""Security catalogs: who signed one, and which hashes it lists.

The signature itself is not verified. Whether to trust the signer is for each client to decide.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from asn1crypto import cms, parser

from drivers.formats.errors import PackageError

_TRUST_LIST = "1.3.6.1.4.1.311.10.1"
_INDIRECT_DATA = bytes.fromhex("2b060104018237020104")  # 1.3.6.1.4.1.311.2.1.4
_ALGORITHMS = {16: "md5", 20: "sha1", 32: "sha256", 48: "sha384", 64: "sha512"}
_HEX_TAG = re.compile(rb"(?:[0-9A-Fa-f]\0[0-9A-Fa-f]\0){16,}(?=(?:\0\0)?$)")
_OCTET_STRING, _SEQUENCE = 4, 16
_UNIVERSAL = 0


@dataclass(frozen=True)
class Catalog:
    signer: str
    hashes: frozenset[bytes]

    def lists(self, content: Iterable[bytes]) -> bool:
        sizes = {len(each) for each in self.hashes}
        digests = [hashlib.new(_ALGORITHMS[size], usedforsecurity=False) for size in sizes]
        for chunk in content:
            for digest in digests:
                digest.update(chunk)
        return any(digest.digest() in self.hashes for digest in digests)


def read_catalog(data: bytes) -> Catalog:
    try:
        signed = cms.ContentInfo.load(data)["content"]
        # asn1crypto would insist that the trust list be wrapped as CMS wraps it.
        (_, content_type), (_, wrapped) = _children(signed["encap_content_info"].contents)
        if cms.ContentType(contents=content_type).dotted != _TRUST_LIST:
            raise ValueError("not a trust list")
        ((_, trust_list),) = _children(wrapped)
        hashes = frozenset(each for each in _member_hashes(trust_list) if len(each) in _ALGORITHMS)
        return Catalog(_signer(signed), hashes)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as e:
        raise PackageError("The catalog cannot be read. Download the package again.") from e


def _children(contents: bytes) -> Iterator[tuple[int | None, bytes]]:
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


def _member_hashes(trust_list: bytes) -> Iterator[bytes]:
    # Its sequences are the usage, the algorithm and then, unless it is empty, the members.
    sequences = [inner for tag, inner in _children(trust_list) if tag == _SEQUENCE]
    for _, member in _children(b"".join(sequences[2:3])):
        (_, label), *rest = _children(member)
        spelt = _HEX_TAG.match(label)
        yield bytes.fromhex(spelt[0].decode("utf-16-le")) if spelt else label
        for _, attribute in _children(b"".join(inner for _, inner in rest)):
            (_, kind), (_, values) = _children(attribute)
            if kind == _INDIRECT_DATA:
                for _, value in _children(values):
                    _, (_, digest_info) = _children(value)
                    yield from (v for tag, v in _children(digest_info) if tag == _OCTET_STRING)


def _signer(signed: Any) -> str:
    for signer_info in signed["signer_infos"]:
        wanted = signer_info["sid"].chosen
        for choice in signed["certificates"] or ():
            certificate = choice.chosen
            if (
                choice.name == "certificate"
                and certificate.serial_number == wanted["serial_number"].native
                and certificate.issuer.dump() == wanted["issuer"].dump()
            ):
                subject = certificate.subject
                return str(subject.native.get("common_name") or subject.human_friendly)
    return ""
