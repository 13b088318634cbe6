"""Publishes, rolls back and rejects driver packages.

`drivers.stack` works out what would change, and this module writes the changes.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from django.contrib.auth.models import User
from django.db import connection, transaction
from django.db.models import Exists, OuterRef, QuerySet, Subquery

from drivers import history, stack
from drivers.archives.windows import Architecture
from drivers.inf.findings import DllFit
from drivers.models import (
    Driver,
    DriverPackage,
    DriverVersion,
    Publication,
    PublishedVersion,
    live_versions,
)
from drivers.models.driver import AFTER_ALL
from drivers.signals import drivers_changed

PERMISSION = "drivers.publish_driver"
_BATCH = 10_000  # This stays below SQLite's limit on the number of parameters in a query.


class OutdatedError(Exception):
    """Someone else changed a driver after the user was shown what the action would change."""


def may_publish(user: User | None) -> bool:
    """Return whether the user may publish.

    None stands for a management command. Whoever can run one controls the whole server anyway.
    """
    return user is None or user.has_perm(PERMISSION)


@transaction.atomic
def publish_what_needs_no_approval(package: DriverPackage) -> None:
    """Publish a new package for the drivers where it replaces no version.

    If the uploader may not publish, every version waits for approval instead.
    """
    if may_publish(package.uploaded_by):
        every = set(package.versions.values_list("pk", flat=True))
        publish_new_versions(package, package.uploaded_by, every)
    else:
        package.versions.update(awaits_publisher=True)


@transaction.atomic
def publish_new_versions(package: DriverPackage, user: User | None, keys: set[int]) -> None:
    """Publish the versions whose ids are in `keys`, for the drivers where they replace nothing.

    Where they would replace a version, they wait for approval. The exception is a downgrade of a
    driver that no printer has, which simply stays unpublished. An intact copy replaces a
    damaged one at once, and a copy of a rejected version always waits.
    """
    drivers = locked(stack.drivers_of([package]))
    in_use = set(Driver.objects.in_use().values_list("pk", flat=True))
    harmless, waiting = [], []
    serves_anyone = False
    for versions in stack.versions_by_driver(drivers):
        live = live_versions(versions)
        # No client gets a version that lacks files. Leave it out where a complete version is live,
        # or it would look as though it had replaced that version.
        new = [v for v in versions if v.pk in keys and (v.slots or not would_replace(v, live))]
        after = live_versions(versions, {version.pk: AFTER_ALL for version in new})
        replacing = [(after[slot], old) for slot, old in live.items() if after[slot] != old]
        if any(_was_rejected(each, versions) for each in new):
            waiting += [version.pk for version in new]
        elif all(_is_intact_copy(*pair, versions) for pair in replacing):
            harmless += [version.pk for version in new]
            serves_anyone = serves_anyone or any(version.slots for version in new)
        elif new[0].driver_id in in_use or all(n.recency >= old.recency for n, old in replacing):
            waiting += [version.pk for version in new]
    for batch in batches(waiting):
        DriverVersion.objects.filter(pk__in=batch).update(awaits_publisher=True)
    if serves_anyone:
        _publish_versions(harmless, [package], user)


def _is_intact_copy(new: DriverVersion, old: DriverVersion, versions: list[DriverVersion]) -> bool:
    """Return whether `new` is the same version as `old`, from a download that mends a fault."""

    def processors(version: DriverVersion) -> set[str]:
        return {v.architecture for v in versions if v.package_id == version.package_id and v.slots}

    broken = (v for v in versions if v.package_id == old.package_id and v.fit == DllFit.NATIVE)
    has_lost_files = any(each.architecture in processors(new) - processors(old) for each in broken)
    is_better = new.matches_catalog > old.matches_catalog or has_lost_files
    return is_better and new.recency == old.recency and new.matches_catalog >= old.matches_catalog


def _was_rejected(new: DriverVersion, versions: list[DriverVersion]) -> bool:
    """Return whether another download of this very version was rejected."""
    rejected = (each for each in versions if each.package.is_rejected and each.slots)
    return any((v.architecture, v.recency) == (new.architecture, new.recency) for v in rejected)


@transaction.atomic
def publish(
    packages: Iterable[DriverPackage],
    user: User | None,
    driver: Driver | None = None,
    *,
    as_of: int | None = None,
) -> list[Driver]:
    """Publish packages together, for one driver or for all of theirs. Return those changed.

    `as_of` is the id of the last publication that the user had seen. A later one that concerns
    these drivers or packages raises OutdatedError.
    """
    uploads = list(packages)
    drivers = stack.drivers_of(uploads)
    drivers = locked(drivers.filter(pk=driver.pk) if driver else drivers, as_of)
    require_unchanged(uploads, as_of)
    if not (changes := list(stack.publishing(uploads, drivers))):
        for package in [] if driver else uploads:
            lift_rejection(package, user)
        return []
    published = {upload for change in changes for upload in change.uploads}
    _publish_versions([pk for change in changes for pk in change.version_ids], published, user)
    history.record(user, published, f"Published for {driver or 'all its drivers'}.")
    return _note_on_drivers(changes, drivers, user, "Published")


def require_unchanged(packages: list[DriverPackage], as_of: int | None) -> None:
    """Raise OutdatedError if a package was rejected, tried or changed after publication `as_of`."""
    since = Publication.objects.filter(pk__gt=as_of or 0).exclude(change="")
    if as_of is not None and since.filter(upload_names__in=list(map(str, packages))).exists():
        raise OutdatedError


@transaction.atomic
def roll_back(
    drivers: QuerySet[Driver],
    user: User | None,
    publications: Collection[int] | None = None,
    *,
    as_of: int | None = None,
) -> list[Driver]:
    """Undo each driver's last publication that replaced a version. Return the changed drivers.

    If `publications` is given, only publications with those ids are undone. For `as_of`, see
    `publish`.
    """
    drivers = locked(Driver.objects.filter(pk__in=drivers.values("pk")), as_of)
    by_publication = defaultdict(list)
    for change in stack.rolling_back(drivers):
        if publications is None or change.undoes in publications:
            by_publication[change.undoes].append(change)
    changes = [change for alike in by_publication.values() for change in alike]
    changed = _note_on_drivers(changes, drivers, user, "Went back to the version before")
    for undone, alike in by_publication.items():
        uploads = {upload for change in alike for upload in change.uploads}
        rollback = history.add_entry(uploads, user, undoes=undone)
        for batch in batches([pk for change in alike for pk in change.version_ids]):
            entries = PublishedVersion.objects.filter(publication=undone, version__in=batch)
            entries.update(undone_by=rollback)
        _update_published_at(DriverVersion.objects.filter(entries__undone_by=rollback))
        history.record(user, uploads, "Went back to the version before this driver package.")
    return changed


def drivers_to_roll_back(package: DriverPackage) -> list[int]:
    """Return the ids of the drivers for which one rollback would unpublish this package."""
    changes = stack.rolling_back(stack.drivers_of([package]))
    return [change.driver_id for change in changes if package in change.uploads]


@transaction.atomic
def reject(package: DriverPackage, user: User | None) -> list[Driver]:
    """End a package's wait for approval, and unpublish it where printers can do without it.

    Return the drivers whose printers still get the package. For those, x64 PCs or all
    PCs would be left with no driver, or this one replaced another, which only a rollback may bring
    back.
    """
    drivers = locked(stack.drivers_of([package]))
    in_use = set(Driver.objects.in_use().values_list("pk", flat=True))
    to_unpublish, keeping = [], set()
    for versions in stack.versions_by_driver(drivers):
        own = [each.pk for each in versions if each.package_id == package.pk and each.published_at]
        served = {slot for slot, each in live_versions(versions).items() if each.pk in own}
        others = live_versions(versions, dict.fromkeys(own))
        serves_x64 = any(slot.architecture == Architecture.AMD64 for slot in served)
        is_needed = serves_x64 or (served and (not others or served & others.keys()))
        if versions[0].driver_id in in_use and is_needed:
            keeping.add(versions[0].driver_id)
        else:
            to_unpublish += own
    package.versions.waiting().update(awaits_publisher=False)
    is_new = DriverPackage.objects.filter(pk=package.pk, is_rejected=False).update(is_rejected=True)
    if is_new or to_unpublish:
        _unpublish(to_unpublish, history.record_change("Rejected.", [package], user))
    return [driver for driver in drivers if driver.pk in keeping]


def _unpublish(version_ids: list[int], reason: Publication) -> None:
    for batch in batches(version_ids):
        PublishedVersion.objects.filter(version__in=batch, undone_by=None).update(undone_by=reason)
    _update_published_at(DriverVersion.objects.filter(entries__undone_by=reason))


def _unpublish_replaced_rejections(user: User | None) -> None:
    """Unpublish the rejected versions that printers kept until now, so no rollback returns them."""
    kept = DriverVersion.objects.filter(package__is_rejected=True, published_at__isnull=False)
    replaced = [
        version
        for version, state in stack.states(Driver.objects.filter(pk__in=kept.values("driver")))
        if state == stack.VersionState.REPLACED and version.package.is_rejected
    ]
    if replaced:
        change = "No longer published, because it is rejected and has been replaced."
        packages = list({version.package for version in replaced})
        _unpublish(
            [version.pk for version in replaced], history.record_change(change, packages, user)
        )


def reconsider(package: DriverPackage, drivers: list[int]) -> None:
    """Make a package wait for approval for these drivers again, unless it is rejected."""
    unpublished = package.versions.filter(driver__in=drivers, published_at=None)
    unpublished.filter(package__is_rejected=False).update(awaits_publisher=True)


def lift_rejection(package: DriverPackage, user: User | None) -> bool:
    """Take back the rejection of a package that printers have kept. Return whether it was so."""
    kept = DriverPackage.objects.filter(pk=package.pk, is_rejected=True)
    if is_lifted := bool(package.versions.published().exists() and kept.update(is_rejected=False)):
        history.record_change("No longer rejected.", [package], user)
    return is_lifted


def would_replace(version: DriverVersion, live: Collection[tuple[str, str]]) -> bool:
    """Return whether the version would replace a live one if used despite its missing files."""
    return any((version.architecture, each) in live for each in version.windows_missing_files)


def locked(drivers: QuerySet[Driver], as_of: int | None = None) -> QuerySet[Driver]:
    """Lock the drivers' rows until the transaction ends, and return the drivers.

    Without the lock, two requests from a double click would both find the same change to make.
    Raises OutdatedError if a driver has a publication later than `as_of`.
    """
    if connection.features.has_select_for_update:
        list(drivers.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    if as_of is not None and history.publications_of(drivers).filter(pk__gt=as_of).exists():
        raise OutdatedError
    return drivers


def _publish_versions(
    version_ids: list[int], uploads: Iterable[DriverPackage], user: User | None
) -> None:
    """Record a publication of these versions, which then outrank those published before.

    This also ends the wait for approval of these versions, and of those in earlier packages for the
    same driver and architecture.
    """
    uploads = list(uploads)
    publication = history.add_entry(uploads, user)
    DriverPackage.objects.filter(pk__in=[each.pk for each in uploads]).update(is_rejected=False)
    PublishedVersion.objects.bulk_create(
        PublishedVersion(publication=publication, version_id=pk) for pk in version_ids
    )
    _update_published_at(DriverVersion.objects.filter(entries__publication=publication))
    itself_or_newer = DriverVersion.objects.filter(
        published_at=publication.at,
        driver=OuterRef("driver"),
        architecture=OuterRef("architecture"),
        package__gte=OuterRef("package"),
    )
    DriverVersion.objects.waiting().filter(Exists(itself_or_newer)).update(awaits_publisher=False)
    _unpublish_replaced_rejections(user)


def _update_published_at(versions: QuerySet[DriverVersion]) -> None:
    """Date each version by its latest publication that is not undone, and rebuild printers."""
    standing = PublishedVersion.objects.filter(version=OuterRef("pk"), undone_by=None)
    latest = standing.order_by("-publication__at").values("publication__at")[:1]
    versions.update(published_at=Subquery(latest))
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk__in=versions.values("driver")))


def _note_on_drivers(
    changes: list[stack.DriverChange], drivers: QuerySet[Driver], user: User | None, verb: str
) -> list[Driver]:
    """Add each change to its driver's History page, and return the changed drivers."""
    by_key = {driver.pk: driver for driver in drivers}
    alike = defaultdict(list)
    for change in changes:
        alike[change.uploads].append(by_key[change.driver_id])
    for uploads, concerned in alike.items():
        history.record(user, concerned, f"{verb} {history.names_of(uploads)}.")
    return [by_key[change.driver_id] for change in changes]


def batches(keys: list[int]) -> list[list[int]]:
    return [keys[at : at + _BATCH] for at in range(0, len(keys), _BATCH)]
