"""Publishes, rolls back and rejects driver packages, and records who did so.

`drivers.stack` works out what would change, and this module writes the changes.
"""

import getpass
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any

from django.contrib.auth.models import User
from django.db import connection, transaction
from django.db.models import Exists, Max, OuterRef, Q, QuerySet, Subquery
from django.utils import timezone
from django.utils.text import capfirst

from drivers import history, stack
from drivers.models import (
    Driver,
    DriverPackage,
    DriverVersion,
    InstallForm,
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
    driver that no printer has, which simply stays unpublished.
    """
    drivers = _locked(stack.drivers_of([package]))
    in_use = set(Driver.objects.in_use().values_list("pk", flat=True))
    harmless, waiting = [], []
    serves_anyone = False
    for versions in stack.versions_by_driver(drivers):
        live = live_versions(versions)
        # No client gets a version that lacks files. Leave it out where a complete version is live,
        # or it would look as though it had replaced that version.
        new = [v for v in versions if v.pk in keys and (v.slots or not _would_replace(v, live))]
        after = live_versions(versions, {version.pk: AFTER_ALL for version in new})
        replacing = [(after[slot], old) for slot, old in live.items() if after[slot] != old]
        if not replacing:
            harmless += [version.pk for version in new]
            serves_anyone = serves_anyone or any(version.slots for version in new)
        elif new[0].driver_id in in_use or all(n.recency >= old.recency for n, old in replacing):
            waiting += [version.pk for version in new]
    for batch in _batches(waiting):
        DriverVersion.objects.filter(pk__in=batch).update(awaits_publisher=True)
    if serves_anyone:
        _publish_versions(harmless, [package], user)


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
    drivers = _locked(drivers.filter(pk=driver.pk) if driver else drivers, as_of)
    require_unchanged(uploads, as_of)
    if not (changes := list(stack.publishing(uploads, drivers))):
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
    drivers = _locked(Driver.objects.filter(pk__in=drivers.values("pk")), as_of)
    by_publication = defaultdict(list)
    for change in stack.rolling_back(drivers):
        if publications is None or change.undoes in publications:
            by_publication[change.undoes].append(change)
    changes = [change for alike in by_publication.values() for change in alike]
    changed = _note_on_drivers(changes, drivers, user, "Went back to the version before")
    for undone, alike in by_publication.items():
        uploads = {upload for change in alike for upload in change.uploads}
        rollback = _record(uploads, user, undoes=undone)
        for batch in _batches([pk for change in alike for pk in change.version_ids]):
            entries = PublishedVersion.objects.filter(publication=undone, version__in=batch)
            entries.update(undone_by=rollback)
        _update_published_at(DriverVersion.objects.filter(entries__undone_by=rollback))
        history.record(user, uploads, "Went back to the version before this driver package.")
    return changed


def drivers_to_roll_back(package: DriverPackage) -> list[int]:
    """Return the ids of the drivers for which one rollback would unpublish this package."""
    changes = stack.rolling_back(stack.drivers_of([package]))
    return [change.driver_id for change in changes if package in change.uploads]


def publications_of(drivers: QuerySet[Driver]) -> QuerySet[Publication]:
    """Return the drivers' publications and rollbacks, the latest first."""
    entries = PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    return Publication.objects.filter(
        Q(pk__in=entries.values("publication")) | Q(pk__in=entries.values("undone_by"))
    )


def printers_of(package: DriverPackage) -> list[str]:
    """Return the names of the printers that a change of the package's options may affect.

    Those are the printers that get the package, have it on trial, or would get it if no files were
    missing.
    """
    in_use = stack.drivers_of([package]).filter(pk__in=Driver.objects.in_use().values("pk"))
    concerned = []
    for versions in stack.versions_by_driver(in_use):
        live = live_versions(versions)
        own = [version for version in versions if version.package_id == package.pk]
        could_serve = (
            v.windows_missing_files and not v.slots and not _would_replace(v, live) for v in own
        )
        if any(version in live.values() for version in own) or any(could_serve):
            concerned.append(versions[0].driver_id)
    names = set(package.trials.values_list("printer__name", flat=True))
    for batch in _batches(concerned):
        names.update(Driver.objects.filter(pk__in=batch).values_list("printers__name", flat=True))
    return sorted(names)


def describe_switches(switches: Mapping[str, bool]) -> list[str]:
    """Return a sentence for each switch, which says that it is turned on or off."""
    sentences = []
    for name, is_on in switches.items():
        field: Any = DriverPackage._meta.get_field(name)
        sentences.append(f"“{capfirst(field.verbose_name)}” is turned {'on' if is_on else 'off'}.")
    return sentences


@transaction.atomic
def set_switches(package: DriverPackage, user: User | None, switches: Mapping[str, bool]) -> None:
    """Set a package's switches, record those that changed, and rebuild its printers."""
    drivers = _locked(stack.drivers_of([package]))
    stored = DriverPackage.objects.get(pk=package.pk)
    changed = {name: is_on for name, is_on in switches.items() if getattr(stored, name) != is_on}
    if not changed:
        return
    if changed.get("ship_whole_folder"):
        package.check_whole_folder()
    is_forced = changed.get("serve_despite_missing_files")
    never_published = _hold_incomplete(package, drivers) if is_forced else set()
    DriverPackage.objects.filter(pk=package.pk).update(**changed)
    record_change(" ".join(describe_switches(changed)), [package], user)
    if never_published and not stored.is_rejected:
        publish_new_versions(package, user, never_published)
    drivers_changed.send(Driver, drivers=drivers)


def _hold_incomplete(package: DriverPackage, drivers: QuerySet[Driver]) -> set[int]:
    """Make a package's incomplete versions wait for approval where they would replace another.

    Such a version needed no approval while no client could get it. “Use despite missing files”
    would let it replace a live version, so it must wait for approval.

    Return the ids of the package's other incomplete versions that have never been published.
    """
    held, never_published = [], set()
    ever_published = set(
        package.versions.filter(entries__isnull=False).values_list("pk", flat=True)
    )
    for versions in stack.versions_by_driver(drivers):
        live = live_versions(versions)
        for each in versions:
            if each.package_id == package.pk and not each.slots:
                if _would_replace(each, live):
                    held.append(each.pk)
                elif not each.awaits_publisher and each.pk not in ever_published:
                    never_published.add(each.pk)
    for batch in _batches(held):
        PublishedVersion.objects.filter(version__in=batch, undone_by=None).delete()
        DriverVersion.objects.filter(pk__in=batch).update(published_at=None, awaits_publisher=True)
    return never_published


@transaction.atomic
def change_install_form(driver: Driver, install_form: str, user: User | None = None) -> None:
    """Set a driver's installation method, record any change, and rebuild its printers."""
    is_new = not Driver.objects.filter(pk=driver.pk, install_form=install_form).exists()
    driver.install_form = install_form
    driver.save()
    if is_new:
        record_change(describe_install_form(install_form), [driver], user)
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk=driver.pk))


def describe_install_form(install_form: str) -> str:
    return f"The installation method is changed to “{InstallForm(install_form).label}”."


@transaction.atomic
def reject(package: DriverPackage, user: User | None) -> list[Driver]:
    """End a package's wait for approval, and unpublish it where printers can do without it.

    Return the drivers whose printers still get the package. For those, either no other package is
    published, or this one replaced another, which only a rollback may bring back.
    """
    drivers = _locked(stack.drivers_of([package]))
    in_use = set(Driver.objects.in_use().values_list("pk", flat=True))
    to_unpublish, keeping = [], set()
    for versions in stack.versions_by_driver(drivers):
        own = [each.pk for each in versions if each.package_id == package.pk and each.published_at]
        served = {slot for slot, each in live_versions(versions).items() if each.pk in own}
        others = live_versions(versions, dict.fromkeys(own))
        if versions[0].driver_id in in_use and served and (not others or served & others.keys()):
            keeping.add(versions[0].driver_id)
        else:
            to_unpublish += own
    package.versions.waiting().update(awaits_publisher=False)
    is_new = DriverPackage.objects.filter(pk=package.pk, is_rejected=False).update(is_rejected=True)
    if is_new or to_unpublish:
        _unpublish(to_unpublish, record_change("Rejected.", [package], user))
    return [driver for driver in drivers if driver.pk in keeping]


def _unpublish(version_ids: list[int], reason: Publication) -> None:
    for batch in _batches(version_ids):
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
        _unpublish([version.pk for version in replaced], record_change(change, packages, user))


def reconsider(package: DriverPackage, drivers: list[int], user: User | None) -> None:
    """Make a package wait for approval for these drivers, even if it was rejected or undone."""
    if DriverPackage.objects.filter(pk=package.pk, is_rejected=True).update(is_rejected=False):
        record_change("No longer rejected.", [package], user)
    package.versions.filter(driver__in=drivers, published_at=None).update(awaits_publisher=True)


def record_change(
    change: str,
    subjects: list[DriverPackage] | list[Driver],
    user: User | None = None,
    by_name: str = "",
) -> Publication:
    """Record a change in the driver history, and on the History page of each subject."""
    history.record(user, subjects, change)
    return _record(subjects, user, change=change, by_name=by_name)


def _would_replace(version: DriverVersion, live: Collection[tuple[str, str]]) -> bool:
    """Return whether the version would replace a live one if used despite its missing files."""
    return any((version.architecture, each) in live for each in version.windows_missing_files)


def _locked(drivers: QuerySet[Driver], as_of: int | None = None) -> QuerySet[Driver]:
    """Lock the drivers' rows until the transaction ends, and return the drivers.

    Without the lock, two requests from a double click would both find the same change to make.
    Raises OutdatedError if a driver has a publication later than `as_of`.
    """
    if connection.features.has_select_for_update:
        list(drivers.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    if as_of is not None and publications_of(drivers).filter(pk__gt=as_of).exists():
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
    publication = _record(uploads, user)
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


def _record(
    uploads: Iterable[object],
    user: User | None,
    undoes: int | None = None,
    change: str = "",
    by_name: str = "",
) -> Publication:
    """Add an entry to the driver history."""
    # Versions rank by this time, so it must advance even if the clock goes back.
    latest = Publication.objects.aggregate(at=Max("at"))["at"]
    now = timezone.now()
    return Publication.objects.create(
        at=max(now, latest + timedelta(microseconds=1)) if latest else now,
        by=user,
        by_name=by_name or (user.get_username() if user else _command_user()),
        change=change,
        upload_names=_names(uploads),
        undoes_id=undoes,
    )


def _command_user() -> str:
    try:
        return f"{getpass.getuser()}, by command"
    except (KeyError, OSError):  # A container's user may have no name.
        return "a command"


def _update_published_at(versions: QuerySet[DriverVersion]) -> None:
    """Date each version by its latest publication that is not undone, and rebuild printers."""
    standing = PublishedVersion.objects.filter(version=OuterRef("pk"), undone_by=None)
    latest = standing.order_by("-publication__at").values("publication__at")[:1]
    versions.update(published_at=Subquery(latest))
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk__in=versions.values("driver")))


def _note_on_drivers(
    changes: list[stack.Change], drivers: QuerySet[Driver], user: User | None, verb: str
) -> list[Driver]:
    """Add each change to its driver's History page, and return the changed drivers."""
    by_key = {driver.pk: driver for driver in drivers}
    alike = defaultdict(list)
    for change in changes:
        alike[change.uploads].append(by_key[change.driver_id])
    for uploads, concerned in alike.items():
        history.record(user, concerned, f"{verb} {_names(uploads)}.")
    return [by_key[change.driver_id] for change in changes]


def _names(uploads: Iterable[object]) -> str:
    return ", ".join(sorted(map(str, uploads)))


def _batches(keys: list[int]) -> list[list[int]]:
    return [keys[at : at + _BATCH] for at in range(0, len(keys), _BATCH)]
