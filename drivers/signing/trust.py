"""Judges a catalog's signature: its cryptography, its certificate chain and its time stamp."""

import base64
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from asn1crypto import cms, tsp

from drivers.signing import signers
from drivers.signing.catalog import TRUST_LIST, signed_trust_list, trust_list_of
from drivers.signing.outcome import Signature, SignatureFindings
from drivers.signing.roots import CODE_SIGNING, TIME_STAMPING, Root, Roots
from drivers.signing.signers import (
    BrokenError,
    attribute,
    certificates_of,
    digest_of,
    has_issued,
    name_of,
    signer_of,
)

_ANY_USAGE = "2.5.29.37.0"
# A catalog supplies its own certificates, so without a limit it could make the search very long.
_MOST_STEPS = 64


@dataclass(frozen=True)
class Chain:
    certificates: list[Any]  # From the signer's certificate to the root's.
    root: Root

    @property
    def begins(self) -> datetime:
        moment: datetime = max(each.not_valid_before for each in self.certificates)
        return moment

    @property
    def ends(self) -> datetime:
        ends: list[datetime] = [each.not_valid_after for each in self.certificates]
        return min(filter(None, [*ends, self.root.disabled_at]))

    def holds_at(self, moment: datetime) -> bool:
        """Return whether every certificate is valid, and the root not disabled, at this time."""
        return self.begins <= moment <= self.ends


def usages_of(certificate: Any) -> set[str]:
    """Return the OIDs of a certificate's extended key usages."""
    return {each.dotted for each in certificate.extended_key_usage_value or ()}


def chains(
    leaf: Any, others: list[Any], roots: Roots, purpose: str, alike: frozenset[str] = frozenset()
) -> Iterator[Chain]:
    """Yield each chain from `leaf` through `others` to a root that is trusted for `purpose`.

    Validity dates are not checked. A certificate with one of the usages in `alike` also counts as
    being for the purpose.
    """

    def is_for_purpose(certificate: Any) -> bool:
        usages = usages_of(certificate)
        return not usages or not usages.isdisjoint({purpose, _ANY_USAGE, *alike})

    waiting = [[leaf]] if is_for_purpose(leaf) else []
    steps = 0
    for path in waiting:
        last = path[-1]
        issuer = last.issuer.dump()
        for root in roots.named(issuer):
            if root.vouches_for(leaf, purpose) and has_issued(root.certificate, last):
                yield Chain([*path, root.certificate], root)
        for other in others:
            if other.subject.dump() == issuer and not any(other is each for each in path):
                steps += 1
                if steps > _MOST_STEPS:
                    break
                may_issue = _may_issue(other, below=len(path) - 1) and is_for_purpose(other)
                if may_issue and has_issued(other, last):
                    waiting.append([*path, other])


def _may_issue(certificate: Any, below: int) -> bool:
    """Return whether the certificate may issue others, by RFC 5280, 6.1.4.

    `below` is the number of certificate authorities between this certificate and the signer.
    """
    usage = certificate.key_usage_value
    longest = certificate.max_path_length
    signs_certificates = usage is None or "key_cert_sign" in usage.native
    return bool(certificate.ca) and signs_certificates and (longest is None or below <= longest)


# The key usages of Microsoft's driver-signing certificates: WHQL, attested, and Windows' own.
_WINDOWS_USAGES = frozenset(f"1.3.6.1.4.1.311.10.3.{each}" for each in ("5", "5.1", "6"))
# With this key usage, a signature expires with its certificate even if it is time-stamped.
_LIFETIME_SIGNING = "1.3.6.1.4.1.311.10.3.13"
_MOST_SIGNATURES = 8


def judge(catalog: bytes, roots: Roots, now: datetime) -> SignatureFindings:
    """Return the verdict on a catalog's best signature. One broken signature makes it invalid."""
    try:
        signed, content = trust_list_of(catalog)
        judged = [
            _judge_signer(signer_info, content, certificates, roots, now)
            for _, (signer_info, certificates) in zip(
                range(_MOST_SIGNATURES), _signers(signed, content), strict=False
            )
        ]
    except (BrokenError, *signers.ERRORS):
        return SignatureFindings(Signature.INVALID)
    return min(judged, key=badness, default=SignatureFindings())


def badness(signing: SignatureFindings) -> tuple[int, float]:
    """Return a sort key, best first. Of two with one verdict, the earlier to expire is worse."""
    ends = signing.valid_until
    return signing.verdict.rank, -datetime.fromisoformat(ends).timestamp() if ends else -math.inf


def _signers(signed: Any, content: bytes) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each signer with its certificates, including the signers of nested signatures."""
    for signer_info in signed["signer_infos"]:
        declared = [each["algorithm"].dotted for each in signed["digest_algorithms"]]
        if signer_info["digest_algorithm"]["algorithm"].dotted not in declared:
            raise BrokenError
        yield signer_info, certificates_of(signed)
        for nested in attribute(signer_info["unsigned_attrs"], "microsoft_nested_signature"):
            if _signs_same_list(nested["content"], content):
                yield from _signers(nested["content"], content)


def _signs_same_list(nested: Any, content: bytes) -> bool:
    """Return whether a nested signature carries a copy of this trust list, and so signs it."""
    with suppress(*signers.ERRORS):
        return signed_trust_list(nested) == content
    return False


def _judge_signer(
    signer_info: Any, content: bytes, certificates: list[Any], roots: Roots, now: datetime
) -> SignatureFindings:
    leaf = signer_of(signer_info, content, certificates)
    kinds = attribute(signer_info["signed_attrs"], "content_type")
    if any(kind.dotted != TRUST_LIST for kind in kinds):
        raise BrokenError
    stamped = min(_time_stamps(signer_info, certificates, roots), default=None)
    stamped = None if _LIFETIME_SIGNING in usages_of(leaf) else stamped
    found = list(chains(leaf, certificates, roots, CODE_SIGNING, _WINDOWS_USAGES))
    holding = [chain for chain in found if chain.holds_at(stamped or now)]
    chain = max(holding or found, key=lambda each: each.ends, default=None)
    if not chain:
        verdict = Signature.UNTRUSTED
    elif not holding:
        verdict = Signature.EXPIRED
    elif any(each.root.is_microsofts for each in holding) and usages_of(leaf) & _WINDOWS_USAGES:
        verdict = Signature.MICROSOFT
    else:
        verdict = Signature.PUBLISHER
    return SignatureFindings(
        verdict,
        publisher=name_of(leaf),
        certificate=base64.b64encode(leaf.dump()).decode(),
        time_stamp=stamped.isoformat() if stamped else None,
        valid_until=chain.ends.isoformat() if chain and not (stamped and holding) else None,
    )


def _time_stamps(signer_info: Any, certificates: list[Any], roots: Roots) -> Iterator[datetime]:
    """Yield the times at which a trusted time-stamping service stamped this signature."""
    signature = signer_info["signature"].native
    unsigned = signer_info["unsigned_attrs"]
    stamps = [
        *(
            _countersigned(each, signature, certificates)
            for each in attribute(unsigned, "counter_signature")
        ),
        *(_token(each, signature) for each in attribute(unsigned, "microsoft_time_stamp_token")),
    ]
    for moment, service, its_certificates in stamps[:_MOST_SIGNATURES]:
        found = chains(service, [*its_certificates, *certificates], roots, TIME_STAMPING)
        if TIME_STAMPING in usages_of(service) and any(each.holds_at(moment) for each in found):
            yield moment


def _countersigned(
    signer_info: Any, signature: bytes, certificates: list[Any]
) -> tuple[datetime, Any, list[Any]]:
    """Verify a PKCS #9 countersignature. Return its time, its signer and no more certificates."""
    (moment,) = attribute(signer_info["signed_attrs"], "signing_time")
    return moment.native, signer_of(signer_info, signature, certificates), []


def _token(token: Any, signature: bytes) -> tuple[datetime, Any, list[Any]]:
    """Verify an RFC 3161 time-stamp token. Return its time, its signer and its certificates."""
    signed = cms.ContentInfo.load(token.dump())["content"]
    _, (_, wrapped) = signers.children(signed["encap_content_info"].contents)
    ((_, content),) = signers.children(wrapped)
    info = tsp.TSTInfo.load(content)
    certificates = certificates_of(signed)
    imprint = info["message_imprint"]
    if imprint["hashed_message"].native != digest_of(signature, imprint["hash_algorithm"]):
        raise BrokenError
    service = signer_of(signed["signer_infos"][0], content, certificates)
    return info["gen_time"].native, service, certificates
