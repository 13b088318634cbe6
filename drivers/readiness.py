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
from drivers.inf.findings import DllFit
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
    is_refused: bool = False  # Windows would refuse the version's signature.
    is_native: bool = False  # The download has DLLs for the version's processor.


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


_X64 = Architecture.AMD64
_NO_X64 = Verdict(
    Level.BAD, "No x64 version", "Nearly all PCs are x64. Upload the vendor's 64-bit download too."
)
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
        inf = self._infs.get((version.package_id, version.inf_path), _Inf("", "", "", {}))
        return self._verdict(version, state, inf)._replace(
            is_refused=bool(version.slots and inf.refusal), is_native=version.fit == DllFit.NATIVE
        )

    def _verdict(self, version: DriverVersion, state: VersionState, inf: _Inf) -> Verdict:
        package = version.package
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


def _worst(rows: list[ModelGroup]) -> Verdict:
    """Return the worst verdict, with the processor's name if the others fare better.

    Most INFs name processors for which the download has no files, and only for x64 is that a fault.
    """
    counted = [
        row
        for row in rows
        if row.architecture == _X64 or row.verdict.is_usable or row.verdict.is_native
    ] or rows
    worst = max(counted, key=lambda r: (list(Level).index(r.verdict.level), r.architecture == _X64))
    if all(row.verdict.level == worst.verdict.level for row in counted):
        return worst.verdict
    return worst.verdict._replace(
        headline=f"{worst.verdict.headline} for {worst.architecture_label}"
    )


def of_package(package: DriverPackage, rows: list[ModelGroup]) -> Verdict:
    """Return the one verdict on a package, from its `rows_of`."""
    for_x64 = [row.verdict for row in rows if row.architecture == _X64]
    others = [row for row in rows if row.architecture != _X64]
    is_for_others = not for_x64 or any(row.verdict.is_native for row in others)
    if not is_for_others or any(each.is_usable or each.is_native for each in for_x64):
        return _worst(rows)
    # A vendor's 32-bit download is no fault beside its 64-bit one.
    served = DriverVersion.objects.published().filter(architecture=_X64).exclude(windows=[])
    is_complete = not stack.drivers_of([package]).exclude(pk__in=served.values("driver")).exists()
    return _worst(others) if others and is_complete else _NO_X64


def _of_driver(rows: list[ModelGroup]) -> Verdict:
    """Return the one verdict on a driver. Without a version for x64, it is never a good one."""
    if not (for_x64 := next((row.verdict for row in rows if row.architecture == _X64), None)):
        return _NO_X64
    if for_x64.level == Level.NEUTRAL:
        detail = "Publish a version for them on the driver's page."
        return Verdict(Level.BAD, f"x64 PCs get no driver: {for_x64.headline.lower()}", detail)
    return _worst([row for row in rows if row.verdict.level != Level.NEUTRAL])


def obstacles(drivers: QuerySet[Driver]) -> dict[int, Verdict]:
    """Return the verdict on each driver that is not ready to install on all of its processors."""
    rows = rows_of_drivers(drivers)
    verdicts = {pk: _of_driver(rows[pk]) for pk in drivers.values_list("pk", flat=True)}
    return {pk: verdict for pk, verdict in verdicts.items() if verdict.level != Level.GOOD}


def warning_about(driver: Driver) -> str:
    """Return what staff must know who give a printer this driver, or "" if nothing."""
    if not_offered := driver.why_not_served():
        return not_offered
    obstacle = obstacles(Driver.objects.filter(pk=driver.pk)).get(driver.pk)
    if obstacle and obstacle.level == Level.BAD:
        return f"Not all PCs can install {driver}. {obstacle.headline}. {obstacle.detail}"
    return ""


def can_trust_publisher(package: DriverPackage) -> bool:
    """Return whether “Trust its publisher” would help any PC to install the package."""
    infs = package.findings["infs"]
    return any(i.get("signature") == Signature.PUBLISHER and not i["not_in_catalog"] for i in infs)
