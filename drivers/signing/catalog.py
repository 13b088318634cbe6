"""Reads a security catalog, and compares files with its hashes. `trust` verifies its signature."""

import hashlib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

from asn1crypto import cms

from drivers.archives import cabinet, limits, pe
from drivers.archives.errors import PackageError
from drivers.archives.streams import file_chunks
from drivers.signing import signers
from drivers.signing.signers import children

TRUST_LIST = "1.3.6.1.4.1.311.10.1"
_INDIRECT_DATA = bytes.fromhex("2b060104018237020104")  # 1.3.6.1.4.1.311.2.1.4
_ALGORITHMS = {16: "md5", 20: "sha1", 32: "sha256", 48: "sha384", 64: "sha512"}
_HEX_TAG = re.compile(rb"(?:[0-9A-Fa-f]\0[0-9A-Fa-f]\0){16,}(?=(?:\0\0)?$)")


@dataclass(frozen=True)
class Catalog:
    signer: str
    hashes: frozenset[bytes]

    def lists(self, content: Iterable[bytes]) -> bool:
        """Return whether the catalog lists a hash of this content."""
        sizes = {len(each) for each in self.hashes}
        digests = [hashlib.new(_ALGORITHMS[size], usedforsecurity=False) for size in sizes]
        for chunk in content:
            for digest in digests:
                digest.update(chunk)
        return any(digest.digest() in self.hashes for digest in digests)


def read_catalog(data: bytes) -> Catalog:
    try:
        signed, trust_list = trust_list_of(data)
        hashes = frozenset(each for each in _member_hashes(trust_list) if len(each) in _ALGORITHMS)
        return Catalog(_signer(signed), hashes)
    except signers.ERRORS as error:
        raise PackageError("The catalog cannot be read. Download the driver again.") from error


def trust_list_of(data: bytes) -> tuple[Any, bytes]:
    """Return a catalog's SignedData structure, and the trust list that it signs."""
    signed = cms.ContentInfo.load(data)["content"]
    return signed, signed_trust_list(signed)


def signed_trust_list(signed: Any) -> bytes:
    """Return the bytes of the trust list in a SignedData structure."""
    # asn1crypto would insist that the trust list be wrapped as CMS wraps it.
    (_, content_type), (_, wrapped) = children(signed["encap_content_info"].contents)
    ((tag, trust_list),) = children(wrapped)
    if cms.ContentType(contents=content_type).dotted != TRUST_LIST or tag != signers.SEQUENCE:
        raise ValueError("not a trust list")
    return trust_list


def trust_list_members(trust_list: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield the label and the attributes of each member of a trust list."""
    # The list's sequences are the usage, the algorithm and the members. An empty list has no third.
    sequences = [inner for tag, inner in children(trust_list) if tag == signers.SEQUENCE]
    for _, member in children(b"".join(sequences[2:3])):
        (_, label), *rest = children(member)
        yield label, b"".join(inner for _, inner in rest)


def _member_hashes(trust_list: bytes) -> Iterator[bytes]:
    """Yield each member's label, which may be a hash, and the hashes among its attributes."""
    for label, attributes in trust_list_members(trust_list):
        hex_label = _HEX_TAG.match(label)
        yield bytes.fromhex(hex_label[0].decode("utf-16-le")) if hex_label else label
        for _, attribute in children(attributes):
            (_, kind), (_, values) = children(attribute)
            if kind == _INDIRECT_DATA:
                for _, value in children(values):
                    _, (_, digest_info) = children(value)
                    yield from (
                        v for tag, v in children(digest_info) if tag == signers.OCTET_STRING
                    )


def _signer(signed: Any) -> str:
    for signer_info in signed["signer_infos"]:
        for certificate in signers.certificates_of(signed):
            if signers.is_named(signer_info["sid"], certificate):
                return signers.name_of(certificate)
    return ""


class LineEnds(StrEnum):
    CRLF = "crlf"
    LF = "lf"

    def apply(self, data: bytes) -> bytes:
        plain = data.replace(b"\r\n", b"\n")
        return plain.replace(b"\n", b"\r\n") if self is LineEnds.CRLF else plain


def is_listed(catalog: Catalog, location: Path) -> bool:
    """Return whether the catalog lists the file, hashed as a program, a cabinet or plain bytes."""
    with location.open("rb") as stream:
        program = pe.read_program(stream)
        if program and catalog.lists(pe.signed_content(stream, program)):
            return True
        stream.seek(0)
        if stream.read(4) == cabinet.SIGNATURE and catalog.lists(cabinet.signed_content(stream)):
            return True
    return catalog.lists(file_chunks(location))


def proven_line_ends(catalog: Catalog, location: Path) -> LineEnds | None:
    """Return the line endings with which the file matches the catalog, or None."""
    if location.stat().st_size > limits.REPAIRABLE_BYTES:
        return None
    data = location.read_bytes()
    return next((ends for ends in LineEnds if catalog.lists([ends.apply(data)])), None)
