import datetime
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Self

from django.db import models
from django.db.models.deletion import Collector
from rapidfuzz import fuzz, process

from drivers.formats import limits
from drivers.formats.findings import Fit
from drivers.formats.windows import Architecture, describe_versions
from drivers.models.package import DriverPackage

ARCHITECTURES = {each.value: each.label for each in Architecture}
AFTER_ALL = datetime.datetime.max.replace(tzinfo=datetime.UTC)


class InstallForm(models.TextChoices):
    DRIVER = "driver", "Driver files (/x /q)"
    PACKAGE = "package", "Driver package (/Q), from Windows Vista on"


class Slot(NamedTuple):
    """One kind of client."""

    architecture: str
    windows: str


class DriverQuerySet(models.QuerySet["Driver"]):
    def in_use(self) -> Self:
        return self.filter(printers__isnull=False).distinct()

    def unused(self) -> Self:
        return self.filter(versions=None, printers=None, support_files=None, profiles=None)


class Driver(models.Model):
    """A model name from an INF. Several uploads may serve it."""

    NAME_CHARACTERS = limits.MODEL_CHARACTERS

    name = models.CharField(max_length=NAME_CHARACTERS)
    name_key = models.TextField(unique=True, editable=False)
    install_form = models.CharField(
        max_length=10,
        choices=InstallForm,
        default=InstallForm.DRIVER,
        help_text="How a client is told to install it. Try /Q if a package-aware driver fails.",
    )

    objects = DriverQuerySet.as_manager()

    class Meta:
        ordering = ["name_key"]
        permissions = [("publish_driver", "Can publish and roll back driver versions")]

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.name_key = self.key_for(self.name)
        super().save(*args, **kwargs)

    @staticmethod
    def key_for(name: str) -> str:
        return name.strip().lower()

    @staticmethod
    def explain_unknown(name: str, known: Iterable["Driver"]) -> str:
        names = {driver.name_key: driver.name for driver in known}
        name = name[: Driver.NAME_CHARACTERS]
        key = Driver.key_for(name)
        alike = process.extract(key, list(names), scorer=fuzz.ratio, limit=3, score_cutoff=60)
        near = [*(each for each, *_ in alike), *(each for each in names if key in each)]
        if not near:
            return f'There is no driver "{name}". Upload its package first.'
        suggestions = " or ".join(f'"{names[each]}"' for each in list(dict.fromkeys(near))[:3])
        return f'There is no driver "{name}". Did you mean {suggestions}?'

    def live(self, trying: Collection[int] = ()) -> dict[Slot, "DriverVersion"]:
        """`trying` holds the keys of packages that count as published last."""
        versions = list(self.versions.with_package())
        return live_versions(
            versions, {v.pk: AFTER_ALL for v in versions if v.package_id in trying}
        )

    def why_not_served(self) -> str:
        """A warning for whoever gives it to a printer. Empty if some client gets it."""
        return explain_not_served(self.name, list(self.versions.with_package()))


class DriverVersionQuerySet(models.QuerySet["DriverVersion"]):
    def published(self) -> Self:
        return self.filter(published_at__isnull=False)

    def waiting(self) -> Self:
        """Unpublished, and in need of a publisher's approval."""
        return self.filter(awaits_publisher=True)

    def with_package(self) -> Self:
        return self.select_related("package")

    def by_driver(self) -> Iterator[list["DriverVersion"]]:
        """One driver's versions at a time, in flat memory: a package may have thousands."""
        uploads = DriverPackage.objects.filter(pk__in=self.values("package")).in_bulk()
        versions = self.order_by("driver_id", "pk").iterator()
        for _, group in itertools.groupby(versions, lambda version: version.driver_id):
            own: list[Any] = list(group)
            for version in own:
                version.package = uploads.get(version.package_id) or version.package
            yield own


def protect_live(collector: Collector, field: Any, versions: Any, using: str) -> None:
    """on_delete: a package goes with its versions, unless printers get it or have no other."""
    published = versions.filter(published_at__isnull=False)
    drivers = Driver.objects.in_use().filter(pk__in=published.values("driver"))
    rivals = DriverVersion.objects.filter(driver__in=drivers.values("pk")).by_driver()
    live = {version.pk for own in rivals for version in live_versions(own).values()}
    doomed = [pk for pk in published.values_list("pk", flat=True) if pk in live]
    if served := DriverVersion.objects.filter(pk__in=doomed[:10]):
        models.PROTECT(collector, field, served, using)
    others = DriverVersion.objects.exclude(pk__in=versions.values("pk"))
    stranded = Driver.objects.in_use().exclude(pk__in=others.values("driver"))
    if last := versions.filter(driver__in=stranded.values("pk"))[:10]:
        models.PROTECT(collector, field, last, using)
    models.CASCADE(collector, field, versions, using)


class DriverVersion(models.Model):
    """A driver as one INF of one upload offers it to one architecture."""

    driver = models.ForeignKey(Driver, models.CASCADE, related_name="versions")
    package = models.ForeignKey(DriverPackage, protect_live, related_name="versions")
    inf_path = models.TextField("INF")
    architecture = models.CharField(max_length=5, choices=ARCHITECTURES)
    model_name = models.CharField(max_length=Driver.NAME_CHARACTERS)  # As this INF spells it.
    number = models.TextField("version", blank=True)
    date = models.DateField(null=True)
    matches_catalog = models.BooleanField()
    fit = models.PositiveSmallIntegerField(default=Fit.UNKNOWN.value)
    windows = models.JSONField()
    windows_missing_files = models.JSONField()
    device_ids = models.TextField(blank=True)  # Each between two semicolons, for searching.
    # The time of its latest publication that has not been rolled back.
    published_at = models.DateTimeField(null=True)
    awaits_publisher = models.BooleanField(default=False)

    objects = DriverVersionQuerySet.as_manager()

    def __str__(self) -> str:
        return f"{self.model_name} {self.number} for {self.architecture}"

    @staticmethod
    def joined(device_ids: Iterable[str]) -> str:
        return "".join(f";{each};" for each in device_ids)

    @property
    def slots(self) -> list[Slot]:
        extra = self.windows_missing_files if self.package.serve_despite_missing_files else []
        return [Slot(self.architecture, windows) for windows in self.windows + extra]

    @property
    def audience(self) -> str:
        return describe_versions([slot.windows for slot in self.slots])

    @property
    def recency(self) -> tuple[datetime.date, list[int]]:
        """Windows ranks drivers by date, then by version."""
        numbers = [int(each) for each in re.findall(r"[0-9]{1,9}", self.number)]
        return self.date or datetime.date.min, numbers


def live_versions(
    versions: Iterable[DriverVersion], supposed: Mapping[int, datetime.datetime | None] = {}
) -> dict[Slot, DriverVersion]:
    """Each kind of client gets the most recently published version that serves it.

    `supposed` gives some versions another time of publication, to see what that would do.
    """
    dated = ((supposed.get(each.pk, each.published_at), each) for each in versions)
    published = [(moment, version) for moment, version in dated if moment]
    published.sort(key=lambda pair: _rank(*pair))
    return {slot: version for _, version in published for slot in version.slots}


def _rank(moment: datetime.datetime, version: DriverVersion) -> tuple[object, ...]:
    # Many a 64-bit INF claims x86 as well. However new, it must not displace a true x86 driver.
    is_own = version.fit != Fit.FOREIGN
    return is_own, moment, version.fit, version.matches_catalog, version.recency, -version.pk


def explain_not_served(name: str, versions: list[DriverVersion]) -> str:
    if live_versions(versions):
        return ""
    if any(version.slots for version in versions):
        cure = "A driver publisher must publish it."
    else:
        cure = "Its package lacks files; see its findings, and upload the whole package."
    return f"No PC can install {name} yet: no published version of it can be served. {cure}"
