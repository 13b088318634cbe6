"""Compares two driver packages by their findings, for the pages that publish or try one."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from drivers.archives.windows import Architecture
from drivers.inf.findings import Signature
from drivers.inf.inf_warnings import some
from drivers.models import DriverPackage

_NAMES_SHOWN = 30
_SIGNATURE_LABELS: dict[str, str] = {
    Signature.MICROSOFT: "signed by Microsoft",
    Signature.PUBLISHER: "PCs must trust this publisher",
    Signature.EXPIRED: "expired certificate",
    Signature.UNTRUSTED: "untrusted certificate",
    Signature.UNSIGNED: "unsigned",
    Signature.INVALID: "invalid signature",
}


class Comparison(NamedTuple):
    old: DriverPackage
    new: DriverPackage
    rows: list[tuple[str, str]]


class _Summary:
    """The parts of a package's findings that are compared. Only usable architectures count."""

    def __init__(self, package: DriverPackage) -> None:
        self.infs: list[dict[str, Any]] = package.findings["infs"]
        self.offers = [
            (inf, architecture, found)
            for inf in self.infs
            for architecture, found in inf["architectures"].items()
            if found["windows"]
            or (found["windows_missing_files"] and package.serve_despite_missing_files)
        ]
        self.models = {n.lower(): n for *_, found in self.offers for n in found["all_models"]}
        self.architectures = {each: Architecture(each).label for _, each, _ in self.offers}

    @property
    def version(self) -> str:
        return some(
            f"{i['version'] or 'unnumbered'} of {i['date'] or 'no date'}" for i in self.infs
        )

    @property
    def signer(self) -> str:
        return some(
            f"{inf['signer'] or 'nobody'} ({_describe_signature(inf)})" for inf in self.infs
        )

    def files(self, architectures: Iterable[str]) -> dict[str, set[str | None]]:
        """Return the hashes of the files under each name. Older findings give None for a hash."""
        files = defaultdict(set)
        for inf, architecture, found in self.offers:
            for name in found["files"] if architecture in architectures else []:
                files[name.lower()].add(inf.get("hashes", {}).get(name))
        return files


def _describe_signature(inf: dict[str, Any]) -> str:
    """Return an INF's signature in words. Altered files outweigh a good signature."""
    is_good = inf.get("signature") in (Signature.MICROSOFT, Signature.PUBLISHER)
    if is_good and inf["not_in_catalog"]:
        return "altered after signing, so Windows refuses it"
    return _SIGNATURE_LABELS.get(inf.get("signature", ""), "not checked yet")


def compare(old: DriverPackage, new: DriverPackage) -> Comparison:
    return Comparison(old, new, list(_rows(_Summary(old), _Summary(new))))


def _rows(old: _Summary, new: _Summary) -> Iterator[tuple[str, str]]:
    yield "Version", _describe_change(old.version, new.version)
    yield "Signer", _describe_change(old.signer, new.signer)
    yield from _gained_and_lost("Processors", old.architectures, new.architectures)
    yield from _gained_and_lost("Models", old.models, new.models)
    shared = old.architectures.keys() & new.architectures
    before, after = old.files(shared), new.files(shared)
    yield from _gained_and_lost("Files", {n: n for n in before}, {n: n for n in after})
    both = sorted(before.keys() & after)
    if any(None in before[name] | after[name] for name in both):
        yield "Files changed", "Unknown until WPRN has checked the older driver package."
    else:
        yield "Files changed", _list_names([name for name in both if before[name] != after[name]])


def _describe_change(old: str, new: str) -> str:
    return f"{new}, as before" if old == new else f"{old} → {new}"


def _gained_and_lost(
    label: str, old: dict[str, str], new: dict[str, str]
) -> Iterator[tuple[str, str]]:
    yield f"{label} gained", _list_names([name for key, name in new.items() if key not in old])
    yield f"{label} lost", _list_names([name for key, name in old.items() if key not in new])


def _list_names(names: list[str]) -> str:
    return some(names, _NAMES_SHOWN) or "None"
