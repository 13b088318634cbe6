"""What publishing or rolling back would change. Nothing here writes.

A driver's publications form a stack. A version may be in several, and counts from the latest one
that stands. Rolling one back uncovers exactly what was there before it.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from django.db.models import QuerySet

from drivers.models import (
    Driver,
    DriverPackage,
    DriverVersion,
    PublishedVersion,
    Slot,
    live_versions,
)
from drivers.models.driver import AFTER_ALL

# For each version, the publications that hold it and stand: their times, by their keys.
Standing = dict[int, dict[int, datetime]]


class Switch(NamedTuple):
    """An architecture's clients go from one version to another. None is no driver at all."""

    architecture: str
    before: str | None
    after: str | None


@dataclass(frozen=True)
class Change:
    driver_id: int
    version_ids: list[int]  # Those that are published, or withdrawn.
    uploads: frozenset[DriverPackage]  # Theirs.
    switches: frozenset[Switch]
    arriving: frozenset[DriverPackage]  # What clients get afterwards, and do not now.
    replacements: frozenset[tuple[DriverPackage, DriverPackage]]  # The old, and the new.
    undoes: int | None = None
    downgrades: frozenset[Switch] = frozenset()  # The switches to an older version.


class State(StrEnum):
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


def publishing(uploads: list[DriverPackage], drivers: QuerySet[Driver]) -> Iterator[Change]:
    for versions in versions_by_driver(drivers):
        own = [version for version in versions if version.package in uploads]
        before = live_versions(versions)
        after = live_versions(versions, {version.pk: AFTER_ALL for version in own})
        # An upload that changes nothing keeps its place, or a rollback would withdraw it too.
        winners = {
            version.package for slot, version in after.items() if before.get(slot) != version
        }
        if winners:
            yield _change([each for each in own if each.package in winners], before, after)


def rolling_back(drivers: QuerySet[Driver]) -> Iterator[Change]:
    standing = standing_entries(
        PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    )
    changes = (last_replacement(versions, standing) for versions in versions_by_driver(drivers))
    return filter(None, changes)


def last_replacement(versions: list[DriverVersion], standing: Standing) -> Change | None:
    """Undoes one driver's most recent publication that covers an earlier one."""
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
    standing: Standing = defaultdict(dict)
    rows = entries.filter(undone_by=None).values_list("version", "publication", "publication__at")
    for version, publication, at in rows.iterator():
        standing[version][publication] = at
    return standing


def states(drivers: QuerySet[Driver]) -> Iterator[tuple[DriverVersion, State]]:
    undone = PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    rolled_back = set(undone.exclude(undone_by=None).values_list("version", flat=True))
    for versions in versions_by_driver(drivers):
        live = {version.pk for version in live_versions(versions).values()}
        for version in versions:
            yield version, _state(version, version.pk in live, version.pk in rolled_back)


def _state(version: DriverVersion, is_live: bool, was_rolled_back: bool) -> State:
    if is_live:
        return State.LIVE
    if not version.slots:
        return State.NOT_SERVED
    if version.published_at:
        return State.REPLACED
    if version.awaits_publisher:
        return State.WAITING
    return State.ROLLED_BACK if was_rolled_back else State.UNPUBLISHED


def _change(
    versions: list[DriverVersion],
    before: dict[Slot, DriverVersion],
    after: dict[Slot, DriverVersion],
    undoes: int | None = None,
) -> Change:
    def label(version: DriverVersion | None) -> str | None:
        return f"{version.number} from {version.package}".strip() if version else None

    differing = [slot for slot in before.keys() | after if before.get(slot) != after.get(slot)]
    pairs = {(slot.architecture, before.get(slot), after.get(slot)) for slot in differing}
    return Change(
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
    )


def _is_older(version: DriverVersion, other: DriverVersion) -> bool:
    """Windows goes by the date and people by the number, so either one counts."""
    (date, number), (other_date, other_number) = version.recency, other.recency
    return date < other_date or (bool(number) and number < other_number)
