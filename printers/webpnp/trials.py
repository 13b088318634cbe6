"""Gives a driver package to a few printers before it is published for all of them."""

from collections import defaultdict
from collections.abc import Iterable

from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import Exists, F, OuterRef, QuerySet

from drivers import history, publishing, readiness, stack
from drivers.inf.inf_warnings import some
from drivers.locks import lock_row
from drivers.models import Driver, DriverPackage, DriverVersion
from drivers.readiness import Level
from printers.models import Printer, Trial
from printers.models.printer_queryset import PrinterQuerySet
from printers.models.signals import downloads_outdated


def candidates(package: DriverPackage) -> PrinterQuerySet:
    """Return the printers that publishing the package would change."""
    in_use = stack.drivers_of([package]).filter(pk__in=Printer.objects.values("driver"))
    return Printer.objects.filter(
        driver__in=[c.driver_id for c in stack.publishing([package], in_use)]
    )


def standing() -> QuerySet[Trial]:
    """Return the trials in force: those whose printer still has the driver that was approved."""
    return Trial.objects.filter(driver=F("printer__driver"))


def by_printer(driver_id: int) -> dict[int, frozenset[int]]:
    """Return the ids of the packages on trial for one driver's printers, by printer id."""
    tried: dict[int, frozenset[int]] = defaultdict(frozenset)
    for printer, package in standing().filter(driver=driver_id).values_list("printer", "package"):
        tried[printer] |= {package}
    return tried


@transaction.atomic
def choose(
    package: DriverPackage,
    printers: Iterable[Printer],
    user: User | None,
    *,
    as_of: int | None = None,
) -> None:
    """Make exactly these printers try the package. An empty list ends the trial.

    For `as_of`, see `publishing.publish`.
    """
    lock_row(DriverPackage, package.pk)
    publishing.locked(stack.drivers_of([package]), as_of)
    publishing.require_unchanged([package], as_of)
    chosen = {printer.pk: printer for printer in printers}
    before = printers_trying(package)
    kept = standing().filter(package=package, printer__in=chosen)
    ended = package.trials.exclude(pk__in=kept.values("pk"))
    history.record(user, Printer.objects.filter(trials__in=ended), f"Ended the trial of {package}.")
    _end(ended)
    trying = set(package.trials.values_list("printer", flat=True))
    new = [printer for key, printer in chosen.items() if key not in trying]
    # A printer can try one package for x64 and another for x86, but not two packages for the same
    # architecture. The new trial ends the old one.
    rivals = DriverVersion.objects.filter(architecture__in=package.versions.values("architecture"))
    _end_and_record(
        Trial.objects.filter(printer__in=new, package__in=rivals.values("package")), user
    )
    Trial.objects.bulk_create(
        (Trial(printer=p, package=package, driver_id=p.driver_id or 0, by=user) for p in new),
        ignore_conflicts=True,
    )
    _rebuild(Printer.objects.filter(pk__in=[printer.pk for printer in new]))
    history.record(user, new, f"Started a trial of {package}.")
    after = printers_trying(package)
    if after != before:
        change = f"On trial on {some(after, 20)}." if after else "Trial ended."
        history.record_change(change, [package], user)
    if chosen:
        publishing.reconsider(package, list({p.driver_id or 0 for p in chosen.values()}))


def start(package: DriverPackage, printers: list[Printer], user: User | None) -> None:
    """Call `choose`, but first refuse any printer that the package would not change."""
    fitting = set(candidates(package).values_list("pk", flat=True)) if printers else set()
    if unfit := [printer.name for printer in printers if printer.pk not in fitting]:
        raise ValidationError(
            f"{package} would change nothing for {some(unfit)}: it has no installable version for "
            "that printer's model, or the printer gets it already."
        )
    choose(package, printers, user)


def obstacles(printers: Iterable[Printer]) -> dict[int, readiness.Verdict]:
    """Return, by printer id, the verdict on each printer's driver that is not ready to install.

    A version on trial that Windows refuses counts too, whatever the published version is like.
    """
    driver_ids = {printer.pk: printer.driver_id for printer in printers if printer.driver_id}
    published = readiness.obstacles(Driver.objects.filter(pk__in=set(driver_ids.values())))
    found = {pk: published[driver] for pk, driver in driver_ids.items() if driver in published}
    running = standing().select_related("package", "driver")
    tried = [trial for trial in running if trial.printer_id in driver_ids]
    rows = readiness.rows_of({trial.package for trial in tried}) if tried else {}
    for trial in tried:
        own = [row for row in rows[trial.package_id] if trial.driver.name in row.models]
        refused = (r.verdict for r in own if r.verdict.is_refused)
        if verdict := next(refused, None):
            headline = "Windows refuses the version on trial"
            found[trial.printer_id] = readiness.Verdict(Level.BAD, headline, verdict.detail)
        elif trial.package.is_rejected and trial.printer_id not in found:
            found[trial.printer_id] = readiness.Verdict(Level.WARNING, "On trial, but rejected")
    return found


def printers_trying(package: DriverPackage) -> list[str]:
    """Return the names of the printers that have the package on trial."""
    return sorted(standing().filter(package=package).values_list("printer__name", flat=True))


@transaction.atomic
def reject(package: DriverPackage, user: User | None, *, as_of: int | None = None) -> str:
    """End a package's trial and its wait for approval. Return a message for staff."""
    choose(package, [], user, as_of=as_of)
    if drivers := publishing.reject(package, user):
        return (
            f"{package} is rejected, but printers of {some(map(str, drivers))} still get it, "
            "because it is published for them. Go back to the previous version if there is one. "
            "Otherwise publish another driver package."
        )
    return f"{package} is rejected, and no printer gets it. It can still be published later."


def end_overtaken(drivers: QuerySet[Driver]) -> None:
    """End each trial whose package has been published since the trial began.

    Publishing a later package for the same driver and architecture ends the trial too.
    """
    tried = DriverVersion.objects.filter(
        driver=OuterRef("driver"), package=OuterRef(OuterRef("package"))
    )
    published = DriverVersion.objects.filter(
        driver=OuterRef("driver"),
        package__gte=OuterRef("package"),
        published_at__gte=OuterRef("at"),
        architecture__in=tried.values("architecture"),
    )
    Trial.objects.filter(Exists(published), driver__in=drivers.values("pk")).delete()


def end_for_other_drivers(printers: PrinterQuerySet) -> None:
    """End the trials of printers that have been given another driver.

    Otherwise a trial would resume if the printer got its former driver back.
    """
    own = Trial.objects.filter(printer__in=printers.values("pk"))
    _end_and_record(own.exclude(driver=F("printer__driver")), by_name="WPRN")


def _end_and_record(trials: QuerySet[Trial], user: User | None = None, by_name: str = "") -> None:
    names = defaultdict(list)
    for trial in trials.select_related("package", "printer"):
        names[trial.package].append(trial.printer.name)
    for package, printers in names.items():
        history.record_change(f"Trial ended on {some(printers)}.", [package], user, by_name)
    if names:
        trials.delete()


def _end(trials: QuerySet[Trial]) -> None:
    _rebuild(Printer.objects.filter(pk__in=trials.values("printer")))
    trials.delete()


def _rebuild(printers: PrinterQuerySet) -> None:
    downloads_outdated.send(Printer, printers=printers)
