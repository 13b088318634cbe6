"""What differs between two uploads, from their findings."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from drivers.formats.findings import Signature
from drivers.formats.inf_warnings import some
from drivers.formats.windows import Architecture
from drivers.models import DriverPackage

_SHOWN = 30


class Comparison(NamedTuple):
    old: DriverPackage
    new: DriverPackage
    rows: list[tuple[str, str]]


class _Summary:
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
        return some(f"{inf['signer'] or 'nobody'} ({_standing(inf)})" for inf in self.infs)

    def files(self, architectures: Iterable[str]) -> dict[str, set[str | None]]:
        """The hashes under each name. Older findings have none."""
        files = defaultdict(set)
        for inf, architecture, found in self.offers:
            for name in found["files"] if architecture in architectures else []:
                files[name.lower()].add(inf.get("hashes", {}).get(name))
        return files


def _standing(inf: dict[str, Any]) -> str:
    """A good signature says nothing of files that have changed since they were signed."""
    is_good = inf.get("signature") in (Signature.MICROSOFT, Signature.PUBLISHER)
    if is_good and inf["not_in_catalog"]:
        return "altered after signing, so Windows refuses it"
    return str(inf.get("signature", "unchecked"))


def compare(old: DriverPackage, new: DriverPackage) -> Comparison:
    return Comparison(old, new, list(_rows(_Summary(old), _Summary(new))))


def _rows(old: _Summary, new: _Summary) -> Iterator[tuple[str, str]]:
    yield "Version", _step(old.version, new.version)
    yield "Signer", _step(old.signer, new.signer)
    yield from _gained_and_lost("Architectures", old.architectures, new.architectures)
    yield from _gained_and_lost("Models", old.models, new.models)
    shared = old.architectures.keys() & new.architectures
    before, after = old.files(shared), new.files(shared)
    yield from _gained_and_lost("Files", {n: n for n in before}, {n: n for n in after})
    both = sorted(before.keys() & after)
    if any(None in before[name] | after[name] for name in both):
        yield "Files changed", "Not known until the server has checked the older upload."
    else:
        yield "Files changed", _counted([name for name in both if before[name] != after[name]])


def _step(old: str, new: str) -> str:
    return f"{new}, as before" if old == new else f"{old} → {new}"


def _gained_and_lost(
    label: str, old: dict[str, str], new: dict[str, str]
) -> Iterator[tuple[str, str]]:
    yield f"{label} gained", _counted([name for key, name in new.items() if key not in old])
    yield f"{label} lost", _counted([name for key, name in old.items() if key not in new])


def _counted(names: list[str]) -> str:
    return some(names, _SHOWN) or "None"
