"""Changes a package's switches or a driver's installation method, which changes what PCs get."""

from collections.abc import Mapping
from typing import Any

from django.contrib.auth.models import User
from django.db import transaction
from django.db.models import QuerySet
from django.utils.text import capfirst

from drivers import history, stack
from drivers.models import (
    Driver,
    DriverPackage,
    DriverVersion,
    InstallForm,
    PublishedVersion,
    live_versions,
)
from drivers.publishing import batches, locked, publish_new_versions, would_replace
from drivers.signals import drivers_changed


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
            v.windows_missing_files and not v.slots and not would_replace(v, live) for v in own
        )
        if any(version in live.values() for version in own) or any(could_serve):
            concerned.append(versions[0].driver_id)
    names = set(package.trials.values_list("printer__name", flat=True))
    for batch in batches(concerned):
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
    drivers = locked(stack.drivers_of([package]))
    stored = DriverPackage.objects.get(pk=package.pk)
    changed = {name: is_on for name, is_on in switches.items() if getattr(stored, name) != is_on}
    if not changed:
        return
    if changed.get("ship_whole_folder"):
        package.check_whole_folder()
    is_forced = changed.get("serve_despite_missing_files")
    never_published = _hold_incomplete(package, drivers) if is_forced else set()
    DriverPackage.objects.filter(pk=package.pk).update(**changed)
    history.record_change(" ".join(describe_switches(changed)), [package], user)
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
                if would_replace(each, live):
                    held.append(each.pk)
                elif not each.awaits_publisher and each.pk not in ever_published:
                    never_published.add(each.pk)
    for batch in batches(held):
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
        history.record_change(describe_install_form(install_form), [driver], user)
    drivers_changed.send(Driver, drivers=Driver.objects.filter(pk=driver.pk))


def describe_install_form(install_form: str) -> str:
    return f"The installation method is changed to “{InstallForm(install_form).label}”."
