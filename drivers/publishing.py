"""Changes which uploads clients get, and records who did. drivers.stack works out the changes."""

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
_BATCH = 10_000  # Below SQLite's limit on a query's parameters.


class OutdatedError(Exception):
    """A driver was published or rolled back after the user had seen what would change."""


def may_publish(user: User | None) -> bool:
    """A command has no user. Whoever can run one has the whole site."""
    return user is None or user.has_perm(PERMISSION)


@transaction.atomic
def publish_what_needs_no_approval(package: DriverPackage) -> None:
    """Publish a publisher's new upload for the models where it replaces no version."""
    if may_publish(package.uploaded_by):
        every = set(package.versions.values_list("pk", flat=True))
        publish_new_versions(package, package.uploaded_by, every)
    else:
        package.versions.update(awaits_publisher=True)


@transaction.atomic
def publish_new_versions(package: DriverPackage, user: User | None, keys: set[int]) -> None:
    drivers = _locked(stack.drivers_of([package]))
    in_use = set(Driver.objects.in_use().values_list("pk", flat=True))
    harmless, waiting, serves_anyone = [], [], False
    for versions in stack.versions_by_driver(drivers):
        live = live_versions(versions)
        # A version that lacks files serves nobody, and must not seem to overtake those that do.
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
        _put_on_top(harmless, [package], user)


@transaction.atomic
def publish(
    packages: Iterable[DriverPackage],
    user: User | None,
    driver: Driver | None = None,
    *,
    as_of: int | None = None,
) -> list[Driver]:
    """Put uploads on top, together, for one driver or all of theirs. Returns those changed.

    `as_of` is the last publication that the user knew of. A later one raises OutdatedError.
    """
    uploads = list(packages)
    drivers = stack.drivers_of(uploads)
    drivers = _locked(drivers.filter(pk=driver.pk) if driver else drivers, as_of)
    since = Publication.objects.filter(pk__gt=as_of or 0).exclude(change="")
    if as_of is not None and since.filter(upload_names__in=list(map(str, uploads))).exists():
        raise OutdatedError  # Someone has rejected one of them, or changed its options.
    if not (changes := list(stack.publishing(uploads, drivers))):
        return []
    published = {upload for change in changes for upload in change.uploads}
    _put_on_top([pk for change in changes for pk in change.version_ids], published, user)
    history.record(user, published, f"Published for {driver or 'all its drivers'}.")
    return _note_on_drivers(changes, drivers, user, "Published")


@transaction.atomic
def roll_back(
    drivers: QuerySet[Driver],
    user: User | None,
    publications: Collection[int] | None = None,
    *,
    as_of: int | None = None,
) -> list[Driver]:
    """Undo each driver's last replacement, if it is among `publications`. Returns those changed."""
    drivers = _locked(Driver.objects.filter(pk__in=drivers.values("pk")), as_of)
    by_publication = defaultdict(list)
    for change in stack.rolling_back(drivers):
        if publications is None or change.undoes in publications:
            by_publication[change.undoes].append(change)
    changes = [change for alike in by_publication.values() for change in alike]
    changed = _note_on_drivers(changes, drivers, user, "Rolled back")
    for undone, alike in by_publication.items():
        uploads = {upload for change in alike for upload in change.uploads}
        rollback = _record(uploads, user, undoes=undone)
        for batch in _batches([pk for change in alike for pk in change.version_ids]):
            entries = PublishedVersion.objects.filter(publication=undone, version__in=batch)
            entries.update(undone_by=rollback)
        _settle(DriverVersion.objects.filter(entries__undone_by=rollback))
        history.record(user, uploads, f"Rolled back publication {undone}.")
    return changed


def last_replacement(versions: list[DriverVersion]) -> list[DriverVersion]:
    """Of one driver's versions, those that a rollback withdraws."""
    standing = stack.standing_entries(PublishedVersion.objects.filter(version__in=versions))
    change = stack.last_replacement(versions, standing)
    return [version for version in versions if change and version.pk in change.version_ids]


def drivers_to_roll_back(package: DriverPackage) -> list[int]:
    """The drivers for which one rollback would withdraw this upload."""
    changes = stack.rolling_back(stack.drivers_of([package]))
    return [change.driver_id for change in changes if package in change.uploads]


def publications_of(drivers: QuerySet[Driver]) -> QuerySet[Publication]:
    """With their rollbacks, the latest first."""
    entries = PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    return Publication.objects.filter(
        Q(pk__in=entries.values("publication")) | Q(pk__in=entries.values("undone_by"))
    )


def printers_of(package: DriverPackage) -> list[str]:
    """Return the names of the printers that get or try the package, or would if it were whole."""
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
    fields: Any = map(DriverPackage._meta.get_field, switches)
    return [
        f"“{capfirst(field.verbose_name)}” is turned {'on' if switches[field.name] else 'off'}."
        for field in fields
    ]


def change_switches(package: DriverPackage, **switches: bool) -> None:
    set_switches(package, None, switches)


@transaction.atomic
def set_switches(package: DriverPackage, user: User | None, switches: Mapping[str, bool]) -> None:
    """Change a package's switches, record those that differ, and have its printers follow."""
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
    """Make a package's incomplete versions wait for approval wherever they would replace another.

    They needed none while no client could get them. Return the keys of the other incomplete
    versions that have never been published.
    """
    held, free = [], set()
    entered = set(package.versions.filter(entries__isnull=False).values_list("pk", flat=True))
    for versions in stack.versions_by_driver(drivers):
        live = live_versions(versions)
        for each in versions:
            if each.package_id == package.pk and not each.slots:
                if _would_replace(each, live):
                    held.append(each.pk)
                elif not each.awaits_publisher and each.pk not in entered:
                    free.add(each.pk)
    for batch in _batches(held):
        PublishedVersion.objects.filter(version__in=batch, undone_by=None).delete()
        DriverVersion.objects.filter(pk__in=batch).update(published_at=None, awaits_publisher=True)
    return free


@transaction.atomic
def change_install_form(driver: Driver, install_form: str, user: User | None = None) -> None:
    is_new = not Driver.objects.filter(pk=driver.pk, install_form=install_form).exists()
    driver.install_form = install_form
    driver.save()
    if is_new:
        record_change(describe_install_form(install_form), [driver], user)
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk=driver.pk))


def describe_install_form(install_form: str) -> str:
    return f"The install form is changed to “{InstallForm(install_form).label}”."


@transaction.atomic
def reject(package: DriverPackage, user: User | None) -> list[Driver]:
    """End a package's wait for approval, and unpublish it wherever printers can do without it.

    Return the drivers whose printers still get it: it is their only package, or it has replaced
    another, which only a rollback brings back.
    """
    drivers = _locked(stack.drivers_of([package]))
    in_use = set(Driver.objects.in_use().values_list("pk", flat=True))
    withdrawn, keeping = [], set()
    for versions in stack.versions_by_driver(drivers):
        own = [each.pk for each in versions if each.package_id == package.pk and each.published_at]
        served = {slot for slot, each in live_versions(versions).items() if each.pk in own}
        others = live_versions(versions, dict.fromkeys(own))
        if versions[0].driver_id in in_use and served and (not others or served & others.keys()):
            keeping.add(versions[0].driver_id)
        else:
            withdrawn += own
    package.versions.waiting().update(awaits_publisher=False)
    is_new = DriverPackage.objects.filter(pk=package.pk, is_rejected=False).update(is_rejected=True)
    if is_new or withdrawn:
        rejection = record_change("It is rejected.", [package], user)
        for batch in _batches(withdrawn):
            entries = PublishedVersion.objects.filter(version__in=batch, undone_by=None)
            entries.update(undone_by=rejection)
        _settle(DriverVersion.objects.filter(entries__undone_by=rejection))
    return [driver for driver in drivers if driver.pk in keeping]


def record_change(
    change: str,
    subjects: list[DriverPackage] | list[Driver],
    user: User | None = None,
    by_name: str = "",
) -> Publication:
    """List a change of what PCs get under Publications, and in its subjects' history."""
    history.record(user, subjects, change)
    return _record(subjects, user, change=change, by_name=by_name)


def _would_replace(version: DriverVersion, live: Collection[tuple[str, str]]) -> bool:
    """If it were served despite its missing files."""
    return any((version.architecture, each) in live for each in version.windows_missing_files)


def _locked(drivers: QuerySet[Driver], as_of: int | None = None) -> QuerySet[Driver]:
    """Two clicks on one button must take turns, or both would find the same thing to do."""
    if connection.features.has_select_for_update:
        list(drivers.select_for_update(no_key=True).order_by("pk").values_list("pk"))
    if as_of is not None and publications_of(drivers).filter(pk__gt=as_of).exists():
        raise OutdatedError
    return drivers


def _put_on_top(
    version_ids: list[int], uploads: Iterable[DriverPackage], user: User | None
) -> None:
    publication = _record(uploads := list(uploads), user)
    DriverPackage.objects.filter(pk__in=[each.pk for each in uploads]).update(is_rejected=False)
    PublishedVersion.objects.bulk_create(
        PublishedVersion(publication=publication, version_id=pk) for pk in version_ids
    )
    _settle(DriverVersion.objects.filter(entries__publication=publication))
    itself_or_newer = DriverVersion.objects.filter(
        published_at=publication.at,
        driver=OuterRef("driver"),
        architecture=OuterRef("architecture"),
        package__gte=OuterRef("package"),
    )
    DriverVersion.objects.waiting().filter(Exists(itself_or_newer)).update(awaits_publisher=False)


def _record(
    uploads: Iterable[object],
    user: User | None,
    undoes: int | None = None,
    change: str = "",
    by_name: str = "",
) -> Publication:
    # Versions rank by this time, so it must advance even if the clock goes back.
    latest, now = Publication.objects.aggregate(at=Max("at"))["at"], timezone.now()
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


def _settle(versions: QuerySet[DriverVersion]) -> None:
    """Date these versions by the publications that stand, and have printers follow."""
    standing = PublishedVersion.objects.filter(version=OuterRef("pk"), undone_by=None)
    latest = standing.order_by("-publication__at").values("publication__at")[:1]
    versions.update(published_at=Subquery(latest))
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk__in=versions.values("driver")))


def _note_on_drivers(
    changes: list[stack.Change], drivers: QuerySet[Driver], user: User | None, verb: str
) -> list[Driver]:
    by_key, alike = {driver.pk: driver for driver in drivers}, defaultdict(list)
    for change in changes:
        alike[change.uploads].append(by_key[change.driver_id])
    for uploads, concerned in alike.items():
        history.record(user, concerned, f"{verb} {_names(uploads)}.")
    return [by_key[change.driver_id] for change in changes]


def _names(uploads: Iterable[object]) -> str:
    return ", ".join(sorted(map(str, uploads)))


def _batches(keys: list[int]) -> list[list[int]]:
    return [keys[at : at + _BATCH] for at in range(0, len(keys), _BATCH)]
