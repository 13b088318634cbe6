"""Finds the certificate chains from a signer to a trusted root."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from drivers.signing.roots import Root, Roots
from drivers.signing.signers import has_issued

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
