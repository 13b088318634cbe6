"""The outcomes of checking a signature, and what each means for installing the driver."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any


class Signature(StrEnum):
    """The verdict on a catalog's signature, from best to worst. Windows accepts the first two."""

    MICROSOFT = "microsoft"
    PUBLISHER = "publisher"
    EXPIRED = "expired"
    UNTRUSTED = "untrusted"
    UNSIGNED = "unsigned"
    INVALID = "invalid"

    @property
    def rank(self) -> int:
        return list(Signature).index(self)


@dataclass
class SignatureFindings:
    verdict: Signature = Signature.UNSIGNED
    publisher: str = ""
    certificate: str = ""  # The signer's certificate, as DER in Base64.
    time_stamp: str | None = None
    valid_until: str | None = None  # None if a time stamp keeps the signature valid.


# `drivers.rechecks` compares these texts with stored warnings: see `inf_warnings`.
REFUSES = "Windows refuses it:"
_CAUSES = {
    Signature.UNTRUSTED: "the certificate of {publisher} leads to no root that Windows trusts for "
    "code. If your PCs trust that root, add it to WPRN_DRIVER_ROOTS.",
    Signature.EXPIRED: "the certificate of {publisher} is not valid now (it ends on {until}), and "
    "no trusted time stamp keeps it good. Get a newer package from the vendor.",
    Signature.INVALID: "its catalog is damaged, or was changed after it was signed. "
    "Download it again.",
    Signature.UNSIGNED: "it is unsigned. Get a signed package from the vendor.",
}


def outcome(inf: dict[str, Any]) -> str:
    """Return a sentence that says whether, and on which PCs, this INF's driver installs."""
    if "signature" not in inf:
        return "Its signature has not been checked yet. WPRN will check it automatically."
    offers = [each for each in inf.get("architectures", {}).values() if not each["wrong_processor"]]
    if offers and not any(each["windows"] for each in offers):
        return "Windows cannot install it as it is, because files are missing or damaged."
    if refusal := refusal_with_files(inf):
        return refusal
    if inf["signature"] == Signature.MICROSOFT:
        return "It installs silently, because Microsoft has signed it."
    until = f", until {_last_day(inf)}" if inf["signing"]["valid_until"] else ""
    return (
        f"It installs silently only on PCs that trust its publisher, {inf['signing']['publisher']}"
        f"{until}."
    )


def refusal_with_files(inf: dict[str, Any]) -> str:
    """Return why Windows refuses the INF, for its signature or for the files that were signed."""
    altered = f"{REFUSES} some of its files are not those that were signed. Download it again."
    return refusal_of(inf) or (altered if inf["not_in_catalog"] else "")


def refusal_of(inf: dict[str, Any]) -> str:
    """Return why Windows refuses the INF's signature, or "" if Windows accepts it."""
    cause = _CAUSES.get(inf["signature"], "")
    reason = cause.format(publisher=inf["signing"]["publisher"], until=_last_day(inf))
    return f"{REFUSES} {reason}" if reason else ""


def runs_out_at(findings: dict[str, Any]) -> datetime | None:
    """Return when the first of the valid signatures expires, or None if none will."""
    return min(filter(None, map(_good_until, findings["infs"])), default=None)


def expire(findings: dict[str, Any], now: datetime) -> None:
    """Mark the signatures that ended before `now` as expired, and add a warning for each."""
    for inf in findings.get("infs", []):
        if (ends := _good_until(inf)) and ends < now:
            inf["signature"] = inf["signing"]["verdict"] = Signature.EXPIRED
            findings["warnings"].append(f"{inf['path']}: {refusal_of(inf)}")


def _good_until(inf: dict[str, Any]) -> datetime | None:
    is_good = inf.get("signature") in (Signature.MICROSOFT, Signature.PUBLISHER)
    ends = inf["signing"]["valid_until"] if is_good else None
    return datetime.fromisoformat(ends) if ends else None


def _last_day(inf: dict[str, Any]) -> str:
    return str(inf["signing"]["valid_until"] or "")[:10]
