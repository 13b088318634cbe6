"""Answers "will this driver install, and do PCs get it?" for every page, command and the API."""

from collections import defaultdict
from collections.abc import Iterable
from enum import StrEnum
from typing import Any, NamedTuple

from django.db.models import QuerySet
from django.utils import timezone
from django.utils.text import capfirst

from drivers import stack
from drivers.archives.windows import Architecture
from drivers.inf.inf_warnings import UNLISTED, some
from drivers.models import Driver, DriverPackage, DriverVersion, PackageFindings
from drivers.signing.outcome import REFUSES, Signature, expire, refusal_with_files
from drivers.stack import VersionState


class Level(StrEnum):
    """How good a verdict is, from best to worst. The values are also CSS classes."""

    GOOD = "good"
    NEUTRAL = "neutral"
    WARNING = "warning"
    BAD = "bad"


class Verdict(NamedTuple):
    """Whether one driver version will install on PCs, in words for staff."""

    level: Level
    headline: str
    detail: str = ""
    # Whether a printer can be given the version, now or once it is published.
    is_usable: bool = True


class ModelGroup(NamedTuple):
    """The models of one package that have the same verdict on one architecture."""

    architecture: str
    verdict: Verdict
    models: list[str]

    @property
    def architecture_label(self) -> str:
        return Architecture(self.architecture).label


class _Inf(NamedTuple):
    """The part of an INF's findings that a verdict needs. Whole findings can take megabytes."""

    signature: str
    publisher: str
    refusal: str
    missing: dict[str, list[str]]
    has_unlisted_files: bool = False


_UNPUBLISHED = {
    VersionState.WAITING: (Level.WARNING, "Waiting for approval"),
    VersionState.ROLLED_BACK: (Level.NEUTRAL, "Publishing undone"),
    VersionState.REPLACED: (Level.NEUTRAL, "Replaced by another version"),
    VersionState.UNPUBLISHED: (Level.NEUTRAL, "Not published"),
}


class Judge:
    """Gives verdicts on the versions in some packages, reading each package's findings once."""

    def __init__(self, package_ids: Iterable[int]) -> None:
        self._infs: dict[tuple[int, str], _Inf] = {}
        stored = PackageFindings.objects.filter(pk__in=set(package_ids))
        for key, findings in stored.values_list("pk", "content").iterator(chunk_size=1):
            expire(findings, timezone.now())
            for inf in findings.get("infs", []):
                self._infs[key, inf["path"]] = _summary(inf, findings["warnings"])

    def verdict(self, version: DriverVersion, state: VersionState) -> Verdict:
        package = version.package
        inf = self._infs.get((package.pk, version.inf_path), _Inf("", "", "", {}))
        missing = some(inf.missing.get(version.architecture, []), 4)
        if not version.slots:
            detail = f"Missing or damaged: {missing}. Upload the vendor's whole download."
            return Verdict(Level.BAD, "Cannot be installed", detail, is_usable=False)
        lacking = missing if version.windows_missing_files else ""
        level, obstacle, detail = _on_windows(inf, package, lacking)
        if state == VersionState.LIVE and package.is_rejected:
            advice = f"Go back to the previous version, or publish another. {detail}"
            return Verdict(_worse(level, Level.WARNING), "Rejected, but PCs still get it", advice)
        if state == VersionState.LIVE:
            headline = f"Published, but {obstacle}" if obstacle else "Ready to install"
            return Verdict(level, headline, detail)
        if package.is_rejected:
            return Verdict(Level.NEUTRAL, "Rejected", is_usable=False)
        own_level, headline = _UNPUBLISHED[state]
        if own_level == Level.NEUTRAL:
            return Verdict(own_level, headline, detail if obstacle else "")
        if obstacle:
            headline += f"; {obstacle}"
        return Verdict(_worse(level, own_level), headline, detail)


def _worse(first: Level, second: Level) -> Level:
    return max(first, second, key=list(Level).index)


def _summary(inf: dict[str, Any], warnings: list[str]) -> _Inf:
    is_checked = "signature" in inf
    return _Inf(
        signature=inf.get("signature", ""),
        publisher=inf["signing"]["publisher"] if is_checked else "",
        refusal=refusal_with_files(inf) if is_checked else "",
        missing={name: found["missing"] for name, found in inf["architectures"].items()},
        has_unlisted_files=any(each.startswith(f"{inf['path']}: {UNLISTED}") for each in warnings),
    )


def _on_windows(inf: _Inf, package: DriverPackage, missing: str) -> tuple[Level, str, str]:
    """Return the level, the obstacle (or "") and the details for a PC that gets the driver."""
    if inf.refusal:
        return Level.BAD, "Windows refuses it", capfirst(inf.refusal.removeprefix(REFUSES).strip())
    if missing:
        is_forced = package.serve_despite_missing_files
        whom = "PCs get it anyway" if is_forced else "Some Windows versions do not get it"
        return Level.WARNING, "files are missing", f"{whom}. Missing or damaged: {missing}."
    if not inf.signature:
        return Level.WARNING, "its signature is not checked yet", "WPRN checks it automatically."
    if inf.signature == Signature.MICROSOFT:
        return Level.GOOD, "", "It installs silently, because Microsoft has signed it."
    if package.trust_publisher and inf.has_unlisted_files:
        return (
            Level.WARNING,
            "its INF has an error",
            "The INF does not list all its files. See Checks on the driver package's page.",
        )
    if package.trust_publisher:
        return (
            Level.GOOD,
            "",
            f"The agent and scripts make PCs trust its publisher ({inf.publisher}). A PC that "
            "installs by the printer's URL must already trust that publisher.",
        )
    return (
        Level.WARNING,
        "PCs must trust its publisher",
        f"It installs silently only on PCs that trust its publisher ({inf.publisher}). To arrange "
        "that, tick “Trust its publisher” at the bottom of the driver package's page.",
    )


def rows_of(packages: Iterable[DriverPackage]) -> dict[int, list[ModelGroup]]:
    """Return each package's verdicts, by package id.

    Every model gets a verdict for each architecture. Models with the same verdict share a row.
    """
    listed = list(packages)
    keys = {package.pk for package in listed}
    judge = Judge(keys)
    # If several INFs of a package offer one model to one architecture, judge the INF that PCs would
    # get.
    chosen: dict[tuple[int, int, str], tuple[tuple[bool, bool, int], Verdict, str]] = {}
    for version, state in stack.states(stack.drivers_of(listed)):
        place = version.package_id, version.driver_id, version.architecture
        rank = state == VersionState.LIVE, bool(version.slots), version.fit
        if version.package_id in keys and (place not in chosen or rank > chosen[place][0]):
            chosen[place] = rank, judge.verdict(version, state), version.model_name
    alike = defaultdict(list)
    for (package_id, _, architecture), (_, verdict, model) in chosen.items():
        alike[package_id, architecture, verdict].append(model)
    rows: dict[int, list[ModelGroup]] = {key: [] for key in keys}
    for (package_id, architecture, verdict), models in sorted(alike.items()):
        rows[package_id].append(ModelGroup(architecture, verdict, sorted(models)))
    return rows


def rows_of_drivers(drivers: QuerySet[Driver]) -> dict[int, list[ModelGroup]]:
    """Return each driver's verdicts, by driver id, with one row for each architecture.

    A row judges the version that PCs get or, if they get none, the most promising version.
    """
    found = defaultdict(list)
    for version, state in stack.states(drivers):
        rank = (
            state == VersionState.LIVE,
            bool(version.slots),
            state == VersionState.WAITING,
            version.package_id,
        )
        found[version.driver_id, version.architecture].append((rank, version, state))
    best = [max(versions, key=lambda each: each[0]) for _, versions in sorted(found.items())]
    judge = Judge(version.package_id for _, version, _ in best)
    rows = defaultdict(list)
    for _, version, state in best:
        row = ModelGroup(version.architecture, judge.verdict(version, state), [version.model_name])
        rows[version.driver_id].append(row)
    return rows


def best_level(rows: list[ModelGroup]) -> Level:
    return min((row.verdict.level for row in rows), key=list(Level).index, default=Level.BAD)


def obstacles(drivers: QuerySet[Driver]) -> dict[int, Verdict]:
    """Return the best verdict of each driver that is not ready to install on any processor."""
    found = {}
    for driver_id, rows in rows_of_drivers(drivers).items():
        level = best_level(rows)
        if level != Level.GOOD:
            found[driver_id] = next(row.verdict for row in rows if row.verdict.level == level)
    return found


def obstacle_of(driver: Driver) -> Verdict | None:
    return obstacles(Driver.objects.filter(pk=driver.pk)).get(driver.pk)


def can_trust_publisher(package: DriverPackage) -> bool:
    """Return whether “Trust its publisher” would help any PC to install the package."""
    infs = package.findings["infs"]
    return any(i.get("signature") == Signature.PUBLISHER and not i["not_in_catalog"] for i in infs)
