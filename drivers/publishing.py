"""Which uploads clients get. Publications form a stack: rolling back uncovers the one before."""

from collections import defaultdict
from collections.abc import Iterable

from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import QuerySet
from django.utils import timezone

from drivers import history
from drivers.models import Driver, DriverPackage, DriverVersion, live_versions
from drivers.models.driver import DriverQuerySet
from drivers.signals import drivers_changed


def publish_what_needs_no_approval(package: DriverPackage) -> None:
    """Publish a new upload, except where it would replace what printers use or something newer."""
    drivers = _drivers_of(package.versions.all())
    in_use = set(drivers.in_use().values_list("pk", flat=True))
    harmless, waiting = [], []
    for driver_id, versions in _versions_by_driver(drivers).items():
        live = live_versions(versions)
        new = [version for version in versions if version.package_id == package.pk]
        replacing = [(each, live[slot]) for each in new for slot in each.slots if slot in live]
        if replacing and driver_id in in_use:
            waiting.append(driver_id)
        elif all(each.recency >= old.recency for each, old in replacing):
            harmless.append(driver_id)
    package.versions.filter(driver__in=waiting).update(awaits_publisher=True)
    package.versions.filter(driver__in=harmless).update(published_at=timezone.now())
    drivers_changed.send(Driver, drivers=drivers.filter(pk__in=harmless))


@transaction.atomic
def publish(
    packages: Iterable[DriverPackage], user: User | None, driver: Driver | None = None
) -> list[Driver]:
    """Put uploads on top, together, for one driver or all of theirs. Returns those changed."""
    chosen = DriverVersion.objects.filter(package__in=list(packages))
    drivers = _drivers_of(chosen)
    drivers = drivers.filter(pk=driver.pk) if driver else drivers
    ids, now = set(chosen.values_list("pk", flat=True)), timezone.now()
    changed, published = [], set()
    for versions in _versions_by_driver(drivers).values():
        live, own = live_versions(versions), [each for each in versions if each.pk in ids]
        for version in own:
            version.published_at = now
        # An upload that changes nothing keeps its place, or a rollback would withdraw it too.
        winners = {v.package for slot, v in live_versions(own).items() if live.get(slot) != v}
        if winners:
            changed.append(own[0].driver)
            published |= winners
            stamped = chosen.filter(driver=changed[-1], package__in=winners)
            stamped.update(published_at=now, awaits_publisher=False)
            overtaken = changed[-1].versions.filter(
                package__lt=max(package.pk for package in winners),
                architecture__in=stamped.values("architecture"),
            )
            overtaken.update(awaits_publisher=False)
            history.record(user, changed[-1:], f"Published {', '.join(sorted(map(str, winners)))}.")
    history.record(user, published, f"Published for {driver or 'all its drivers'}.")
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk__in=[d.pk for d in changed]))
    return changed


def last_replacement(versions: list[DriverVersion]) -> list[DriverVersion]:
    """The most recent publication that covers an earlier one: what a rollback withdraws."""
    live = live_versions(versions)
    for moment in sorted({v.published_at for v in versions if v.published_at}, reverse=True):
        earlier = live_versions(v for v in versions if v.published_at != moment)
        if any(live[slot].published_at == moment for slot in earlier):
            return [version for version in versions if version.published_at == moment]
    return []


def drivers_to_roll_back(package: DriverPackage) -> list[int]:
    """The drivers for which one rollback would withdraw this upload."""
    drivers = _drivers_of(package.versions.all())
    return [
        driver_id
        for driver_id, versions in _versions_by_driver(drivers).items()
        if any(version.package_id == package.pk for version in last_replacement(versions))
    ]


@transaction.atomic
def roll_back(drivers: QuerySet[Driver], user: User | None) -> list[Driver]:
    """Returns the drivers that had an earlier version to go back to."""
    changed = []
    for versions in _versions_by_driver(drivers).values():
        if withdrawn := last_replacement(versions):
            driver, packages = withdrawn[0].driver, {each.package for each in withdrawn}
            driver.versions.filter(pk__in=[each.pk for each in withdrawn]).update(published_at=None)
            history.record(user, [driver], f"Rolled back {', '.join(sorted(map(str, packages)))}.")
            history.record(user, packages, f"Rolled back for {driver}.")
            changed.append(driver)
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk__in=[d.pk for d in changed]))
    return changed


@transaction.atomic
def change_switches(package: DriverPackage, **switches: bool) -> None:
    drivers = _drivers_of(package.versions.published())
    if switches.get("serve_despite_missing_files"):
        # What served nobody needed no approval. Now it would replace something, so it does.
        for versions in _versions_by_driver(drivers.in_use()).values():
            live = live_versions(versions)
            held = [
                each.pk
                for each in versions
                if each.package_id == package.pk
                and not each.slots
                and any((each.architecture, w) in live for w in each.windows_missing_files)
            ]
            package.versions.filter(pk__in=held).update(published_at=None, awaits_publisher=True)
    DriverPackage.objects.filter(pk=package.pk).update(**switches)
    drivers_changed.send(Driver, drivers=drivers)


def _drivers_of(versions: QuerySet[DriverVersion]) -> DriverQuerySet:
    return Driver.objects.filter(pk__in=versions.values("driver"))


def _versions_by_driver(drivers: QuerySet[Driver]) -> dict[int, list[DriverVersion]]:
    grouped = defaultdict(list)
    for version in DriverVersion.objects.with_package().filter(driver__in=drivers.values("pk")):
        grouped[version.driver_id].append(version)
    return grouped
