"""Verifies PKCS #7 signatures (RFC 2315, section 9) and the signatures on certificates."""

import hashlib
from collections.abc import Iterator
from typing import Any

from asn1crypto import parser
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import load_der_public_key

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


_HASHES: dict[str, hashes.HashAlgorithm] = {
    each.name: each()
    for each in (hashes.MD5, hashes.SHA1, hashes.SHA256, hashes.SHA384, hashes.SHA512)
}
_SET = b"\x31"


class BrokenError(Exception):
    """A signature does not match the content that it claims to sign."""


def certificates_of(signed: Any) -> list[Any]:
    return [each.chosen for each in signed["certificates"] or () if each.name == "certificate"]


def name_of(certificate: Any) -> str:
    return str(certificate.subject.native.get("common_name") or certificate.subject.human_friendly)


def attribute(attributes: Any, name: str) -> list[Any]:
    """Return all values of the attributes with this name."""
    return [
        value
        for each in attributes or ()
        if each["type"].native == name
        for value in each["values"]
    ]


def digest_of(data: bytes, algorithm: Any) -> bytes:
    if (name := algorithm["algorithm"].native) not in _HASHES:
        raise BrokenError
    return bytes(hashlib.new(name, data).digest())


def signer_of(signer_info: Any, content: bytes, certificates: list[Any]) -> Any:
    """Return the certificate whose key signed this content. Raise BrokenError if none did."""
    attributes = signer_info["signed_attrs"]
    algorithm = signer_info["digest_algorithm"]
    digest = digest_of(content, algorithm)
    message = content
    if attributes:
        if [each.native for each in attribute(attributes, "message_digest")] != [digest]:
            raise BrokenError
        # The attributes are signed with the tag of a SET, in place of the tag that they carry.
        message = _SET + attributes.dump()[1:]
    signature = signer_info["signature"].native
    scheme = signer_info["signature_algorithm"]
    for certificate in certificates:
        if is_named(signer_info["sid"], certificate):
            if _verifies(certificate, signature, message, scheme, algorithm["algorithm"].native):
                return certificate
            break
    raise BrokenError


def has_issued(issuer: Any, certificate: Any) -> bool:
    signed = certificate["tbs_certificate"]
    scheme = certificate["signature_algorithm"]
    if scheme["algorithm"].dotted != signed["signature"]["algorithm"].dotted:
        return False
    try:
        return _verifies(issuer, certificate.signature, signed.dump(), scheme, scheme.hash_algo)
    except ValueError:  # asn1crypto does not know the algorithm.
        return False


def is_named(identifier: Any, certificate: Any) -> bool:
    """Return whether a signer identifier refers to this certificate."""
    if identifier.name == "subject_key_identifier":
        return bool(identifier.native == certificate.key_identifier)
    return bool(
        identifier.chosen["serial_number"].native == certificate.serial_number
        and identifier.chosen["issuer"].dump() == certificate.issuer.dump()
    )


def _verifies(
    certificate: Any, signature: bytes, message: bytes, scheme: Any, hash_name: str
) -> bool:
    if not (algorithm := _HASHES.get(hash_name)):
        return False
    try:
        key = load_der_public_key(certificate.public_key.dump())
        kind = scheme.signature_algo
        if isinstance(key, ec.EllipticCurvePublicKey) and kind == "ecdsa":
            key.verify(signature, message, ec.ECDSA(algorithm))
        elif isinstance(key, rsa.RSAPublicKey) and kind == "rsassa_pss":
            pss = padding.PSS(padding.MGF1(algorithm), padding.PSS.AUTO)
            key.verify(signature, message, pss, algorithm)
        elif isinstance(key, rsa.RSAPublicKey) and kind == "rsassa_pkcs1v15":
            _verify_rsa(key, signature, message, algorithm)
        else:
            return False
    except (InvalidSignature, UnsupportedAlgorithm, ValueError):
        return False
    return True


def _verify_rsa(
    key: rsa.RSAPublicKey, signature: bytes, message: bytes, algorithm: hashes.HashAlgorithm
) -> None:
    try:
        key.verify(signature, message, padding.PKCS1v15(), algorithm)
    except InvalidSignature:
        # Some older time-stamping services signed the bare hash, with no algorithm beside it.
        bare = key.recover_data_from_signature(signature, padding.PKCS1v15(), None)
        if bare != hashlib.new(algorithm.name, message).digest():
            raise
