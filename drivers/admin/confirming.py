"""Describes what publishing, a trial or going back would change, for the page that confirms it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from django.db.models import F

from drivers.archives.windows import Architecture
from drivers.inf.inf_warnings import some
from drivers.models import Driver, DriverPackage, DriverVersion, Publication
from drivers.signing.outcome import Signature
from drivers.stack import DriverChange, Switch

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


_MOST_ROWS = 100
_MOST_COMPARISONS = 5


class DriverGroup(NamedTuple):
    """Drivers that all go between the same versions, and the printers that use them."""

    switches: list[tuple[str, Switch]]
    drivers: list[str]
    printers: list[str]


def describe(changes: Iterable[DriverChange]) -> dict[str, Any]:
    """Return the template context that describes these changes."""
    changes = list(changes)
    arriving = {upload for change in changes for upload in change.arriving}
    is_rollback = any(change.undoes for change in changes)
    trying = _tried_architectures(set() if is_rollback else arriving)
    names = {}
    printers = defaultdict(list)
    in_use = Driver.objects.filter(printers__isnull=False).order_by("printers__name_key")
    for pk, name, printer in in_use.values_list("pk", "name", "printers__name"):
        names[pk] = name
        printers[pk].append(printer)
    alike = defaultdict(list)
    undone = set()
    replacements: set[tuple[DriverPackage, DriverPackage]] = set()
    for change in changes:
        alike[change.switches].append(change.driver_id)
        replacements |= change.replacements
        undone.add(change.undoes or 0)
    rows = [
        DriverGroup(
            [(Architecture(each.architecture).label, each) for each in sorted(switches, key=str)],
            [names[pk] for pk in drivers if pk in names],
            [
                name
                for pk in drivers
                for name in printers[pk]
                if any(each.architecture not in trying.get((pk, name), ()) for each in switches)
            ],
        )
        for switches, drivers in alike.items()
    ]
    changed = {pk for drivers in alike.values() for pk in drivers}
    downgrades = {each for change in changes if not change.undoes for each in change.downgrades}
    return {
        "on_trial": sorted({name for driver, name in trying if driver in changed}),
        "rows": sorted(rows, key=lambda row: -len(row.printers))[:_MOST_ROWS],
        "shown": _MOST_ROWS,
        "driver_count": sum(map(len, alike.values())),
        "printer_count": sum(len(row.printers) for row in rows),
        "downgrades": sorted(downgrades, key=str)[:10],
        "arriving": sorted(arriving, key=str),
        "comparisons": [
            compare(*pair) for pair in sorted(replacements, key=str)[:_MOST_COMPARISONS]
        ],
        "undone": Publication.objects.filter(pk__in=undone),
    }


def _tried_architectures(arriving: set[DriverPackage]) -> dict[tuple[int, str], set[str]]:
    """Return the architectures on which each printer keeps its trial, by driver and printer name.

    Publishing the driver package on trial, or a later one, ends a trial. Going back ends none.
    """
    newest = max((upload.pk for upload in arriving), default=0)
    tried = DriverVersion.objects.filter(
        package__gt=newest,
        package__trials__driver=F("driver"),
        package__trials__printer__driver=F("driver"),
    )
    found = defaultdict(set)
    for driver_id, printer, architecture in tried.values_list(
        "driver", "package__trials__printer__name", "architecture"
    ):
        found[driver_id, printer].add(architecture)
    return dict(found)
