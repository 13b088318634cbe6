"""Works out what publishing or rolling back would change. Nothing here writes.

A driver's publications form a stack, and clients get the topmost version that fits them. A
publication "stands" until it is undone. A version may be in several publications, and ranks by the
latest one that stands. Undoing a publication therefore restores exactly what was there before.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from django.db.models import QuerySet

from drivers.archives.windows import Architecture
from drivers.models import (
    Driver,
    DriverPackage,
    DriverVersion,
    PublishedVersion,
    Slot,
    live_versions,
)
from drivers.models.driver import AFTER_ALL

# The publications that stand: {version id: {publication id: time of publication}}.
Standing = dict[int, dict[int, datetime]]


class Switch(NamedTuple):
    """A move of one architecture's clients between two versions. None means no driver at all."""

    architecture: str
    before: str | None
    after: str | None

    @property
    def architecture_label(self) -> str:
        return Architecture(self.architecture).label


@dataclass(frozen=True)
class DriverChange:
    """What one publication or rollback would do to one driver."""

    driver_id: int
    version_ids: list[int]  # The versions that would be published, or unpublished by a rollback.
    uploads: frozenset[DriverPackage]  # The packages that hold those versions.
    switches: frozenset[Switch]
    arriving: frozenset[DriverPackage]  # The packages that clients would be switched to.
    replacements: frozenset[tuple[DriverPackage, DriverPackage]]  # Pairs of old and new.
    undoes: int | None = None  # For a rollback, the id of the publication that it undoes.
    downgrades: frozenset[Switch] = frozenset()  # The switches to an older version.
    arriving_numbers: frozenset[str] = frozenset()  # The version numbers that clients would get.


class VersionState(StrEnum):
    """Where a version stands. The API returns these values, and pages use other words."""

    LIVE = "Live"
    WAITING = "Waiting"
    ROLLED_BACK = "Rolled back"
    REPLACED = "Replaced"
    UNPUBLISHED = "Not published"
    NOT_SERVED = "Not served"


def drivers_of(uploads: Iterable[DriverPackage]) -> QuerySet[Driver]:
    versions = DriverVersion.objects.filter(package__in=list(uploads))
    return Driver.objects.filter(pk__in=versions.values("driver"))


def versions_by_driver(drivers: QuerySet[Driver]) -> Iterator[list[DriverVersion]]:
    return DriverVersion.objects.filter(driver__in=drivers.values("pk")).by_driver()


def publishing(uploads: list[DriverPackage], drivers: QuerySet[Driver]) -> Iterator[DriverChange]:
    """Yield what publishing the packages together would change, for each driver that changes."""
    for versions in versions_by_driver(drivers):
        own = [version for version in versions if version.package in uploads]
        before = live_versions(versions)
        after = live_versions(versions, {version.pk: AFTER_ALL for version in own})
        # A package that changes nothing is left out of the publication. Otherwise a rollback of the
        # publication would unpublish that package too.
        winners = {
            version.package for slot, version in after.items() if before.get(slot) != version
        }
        if winners:
            yield _change([each for each in own if each.package in winners], before, after)


def rolling_back(drivers: QuerySet[Driver]) -> Iterator[DriverChange]:
    """Return what a rollback would change, for each driver that has a version to go back to."""
    standing = standing_entries(
        PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    )
    changes = (last_replacement(versions, standing) for versions in versions_by_driver(drivers))
    return filter(None, changes)


def last_replacement(versions: list[DriverVersion], standing: Standing) -> DriverChange | None:
    """Return the change that undoes one driver's latest publication that replaced a version."""
    before = live_versions(versions)
    for publication in sorted({p for each in versions for p in standing[each.pk]}, reverse=True):
        own = [version for version in versions if publication in standing[version.pk]]
        earlier = {
            each.pk: max(
                (at for p, at in standing[each.pk].items() if p != publication), default=None
            )
            for each in own
        }
        after = live_versions(versions, earlier)
        if any(before.get(slot) != version for slot, version in after.items()):
            return _change(own, before, after, undoes=publication)
    return None


def standing_entries(entries: QuerySet[PublishedVersion]) -> Standing:
    """Group the entries that have not been undone by their version."""
    standing: Standing = defaultdict(dict)
    rows = entries.filter(undone_by=None).values_list("version", "publication", "publication__at")
    for version, publication, at in rows.iterator():
        standing[version][publication] = at
    return standing


def states(drivers: QuerySet[Driver]) -> Iterator[tuple[DriverVersion, VersionState]]:
    """Yield every version of these drivers, with its state."""
    undone = PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    rolled_back = set(undone.exclude(undone_by=None).values_list("version", flat=True))
    for versions in versions_by_driver(drivers):
        live = {version.pk for version in live_versions(versions).values()}
        for version in versions:
            yield version, _state(version, version.pk in live, version.pk in rolled_back)


def _state(version: DriverVersion, is_live: bool, was_rolled_back: bool) -> VersionState:
    if is_live:
        return VersionState.LIVE
    if not version.slots:
        return VersionState.NOT_SERVED
    if version.published_at:
        return VersionState.REPLACED
    if version.awaits_publisher:
        return VersionState.WAITING
    return VersionState.ROLLED_BACK if was_rolled_back else VersionState.UNPUBLISHED


def _change(
    versions: list[DriverVersion],
    before: dict[Slot, DriverVersion],
    after: dict[Slot, DriverVersion],
    undoes: int | None = None,
) -> DriverChange:
    """Describe the difference between what clients get before and after a change to `versions`."""

    def label(version: DriverVersion | None) -> str | None:
        return f"{version.number} from {version.package}".strip() if version else None

    differing = [slot for slot in before.keys() | after if before.get(slot) != after.get(slot)]
    pairs = {(slot.architecture, before.get(slot), after.get(slot)) for slot in differing}
    return DriverChange(
        driver_id=versions[0].driver_id,
        version_ids=[version.pk for version in versions],
        uploads=frozenset(version.package for version in versions),
        switches=frozenset(Switch(where, label(old), label(new)) for where, old, new in pairs),
        arriving=frozenset(new.package for *_, new in pairs if new),
        replacements=frozenset((o.package, n.package) for _, o, n in pairs if o and n),
        undoes=undoes,
        downgrades=frozenset(
            Switch(where, label(old), label(new))
            for where, old, new in pairs
            if old and new and _is_older(new, old)
        ),
        arriving_numbers=frozenset(new.number for *_, new in pairs if new),
    )


def _is_older(version: DriverVersion, other: DriverVersion) -> bool:
    """Return whether `version` has an earlier date or a lower number than `other`.

    Windows compares the dates and people compare the numbers, so either one counts.
    """
    date, number = version.recency
    other_date, other_number = other.recency
    return date < other_date or (bool(number) and number < other_number)
