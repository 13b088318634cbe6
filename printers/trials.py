"""Puts an upload on some printers before it is published to all."""

from collections import defaultdict
from collections.abc import Iterable

from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import transaction
from django.db.models import Exists, F, OuterRef, QuerySet

from drivers import history, publishing, stack
from drivers.formats.inf_warnings import some
from drivers.models import Driver, DriverPackage, DriverVersion
from printers.models import Printer, Trial
from printers.models.printer import PrinterQuerySet
from printers.signals import printers_written


def candidates(package: DriverPackage) -> PrinterQuerySet:
    """The printers that publishing it would change."""
    in_use = stack.drivers_of([package]).filter(pk__in=Printer.objects.values("driver"))
    return Printer.objects.filter(
        driver__in=[c.driver_id for c in stack.publishing([package], in_use)]
    )


def standing() -> QuerySet[Trial]:
    return Trial.objects.filter(driver=F("printer__driver"))


def by_printer(driver_id: int) -> dict[int, frozenset[int]]:
    """The keys of the packages that each printer is trying."""
    tried: dict[int, frozenset[int]] = defaultdict(frozenset)
    for printer, package in standing().filter(driver=driver_id).values_list("printer", "package"):
        tried[printer] |= {package}
    return tried


@transaction.atomic
def choose(package: DriverPackage, printers: Iterable[Printer], user: User | None) -> None:
    """From now on, exactly these printers try it."""
    chosen, before = {printer.pk: printer for printer in printers}, printers_trying(package)
    kept = standing().filter(package=package, printer__in=chosen)
    ended = package.trials.exclude(pk__in=kept.values("pk"))
    history.record(user, Printer.objects.filter(trials__in=ended), f"Stopped trying {package}.")
    _end(ended)
    trying = set(package.trials.values_list("printer", flat=True))
    new = [printer for key, printer in chosen.items() if key not in trying]
    # A printer can try one upload for x64 and another for x86, but not two for the same clients.
    rivals = DriverVersion.objects.filter(architecture__in=package.versions.values("architecture"))
    _end_and_record(
        Trial.objects.filter(printer__in=new, package__in=rivals.values("package")), user
    )
    Trial.objects.bulk_create(
        (Trial(printer=p, package=package, driver_id=p.driver_id or 0, by=user) for p in new),
        ignore_conflicts=True,
    )
    _rebuild(Printer.objects.filter(pk__in=[printer.pk for printer in new]))
    history.record(user, new, f"Began to try {package}.")
    if (after := printers_trying(package)) != before:
        said = f"It is tried on {some(after, 20)}." if after else "Its trial is ended."
        publishing.record_change(said, [package], user)
    if chosen:
        DriverPackage.objects.filter(pk=package.pk).update(is_rejected=False)


def start(package: DriverPackage, printers: list[Printer], user: User | None) -> None:
    """Like `choose`, but refuse a printer that the package would not change."""
    fitting = set(candidates(package).values_list("pk", flat=True)) if printers else set()
    if unfit := [printer.name for printer in printers if printer.pk not in fitting]:
        raise ValidationError(
            f"{package} would change nothing for {some(unfit)}: it has no installable version for "
            "that printer's model, or the printer gets it already."
        )
    choose(package, printers, user)


def printers_trying(package: DriverPackage) -> list[str]:
    return sorted(standing().filter(package=package).values_list("printer__name", flat=True))


@transaction.atomic
def reject(package: DriverPackage, user: User | None) -> str:
    """End a package's trial and its wait for approval. Return what to tell staff."""
    choose(package, [], user)
    if drivers := publishing.reject(package, user):
        return (
            f"{package} is rejected, but printers of {some(map(str, drivers))} still get it, "
            "because it is published for them. Roll it back if it replaced a version. Otherwise "
            "publish another package."
        )
    return f"{package} is rejected, and no printer gets it. It can still be published later."


def withdraw(package: DriverPackage, user: User | None) -> None:
    reject(package, user)


def end_overtaken(drivers: QuerySet[Driver]) -> None:
    """A trial ends once its upload, or a later one for the same clients, is published."""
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
    """End the trials of printers that have got another driver, or going back would resume them."""
    own = Trial.objects.filter(printer__in=printers.values("pk"))
    _end_and_record(own.exclude(driver=F("printer__driver")), by_name="WPRN")


def _end_and_record(trials: QuerySet[Trial], user: User | None = None, by_name: str = "") -> None:
    names = defaultdict(list)
    for trial in trials.select_related("package", "printer"):
        names[trial.package].append(trial.printer.name)
    for package, printers in names.items():
        publishing.record_change(
            f"Its trial is ended on {some(printers)}.", [package], user, by_name
        )
    if names:
        trials.delete()


def _end(trials: QuerySet[Trial]) -> None:
    _rebuild(Printer.objects.filter(pk__in=trials.values("printer")))
    trials.delete()


def _rebuild(printers: PrinterQuerySet) -> None:
    printers_written.send(Printer, stale=printers, moved=printers.none())
