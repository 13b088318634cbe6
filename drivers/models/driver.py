import datetime
import difflib
import re
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

from django.db import models
from django.db.models.deletion import Collector

from drivers.formats.windows import Architecture, describe_versions
from drivers.models.package import DriverPackage

ARCHITECTURES = {each.value: each.label for each in Architecture}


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


class Driver(models.Model):
    """A model name from an INF. Several uploads may serve it."""

    NAME_CHARACTERS = 260  # The most that Windows takes.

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
        key = Driver.key_for(name)
        near = [*difflib.get_close_matches(key, names), *(each for each in names if key in each)]
        if not near:
            return f'There is no driver "{name}". Upload its package first.'
        suggestions = " or ".join(f'"{names[each]}"' for each in list(dict.fromkeys(near))[:3])
        return f'There is no driver "{name}". Did you mean {suggestions}?'

    def live(self) -> dict[Slot, "DriverVersion"]:
        return live_versions(self.versions.with_package())


class DriverVersionQuerySet(models.QuerySet["DriverVersion"]):
    def published(self) -> Self:
        return self.filter(published_at__isnull=False)

    def waiting(self) -> Self:
        """Uploaded for a driver in use, and never yet published."""
        return self.filter(awaits_publisher=True)

    def with_package(self) -> Self:
        return self.select_related("package").defer("package__findings")


def protect_live(collector: Collector, field: Any, versions: Any, using: str) -> None:
    """on_delete: a package goes with its versions, unless printers are served from it."""
    drivers = Driver.objects.in_use().filter(pk__in=versions.values("driver"))
    live = {version.pk for driver in drivers for version in driver.live().values()}
    if served := DriverVersion.objects.filter(pk__in=versions.filter(pk__in=live)):
        models.PROTECT(collector, field, served, using)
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
    windows = models.JSONField()
    windows_missing_files = models.JSONField()
    published_at = models.DateTimeField(null=True)
    awaits_publisher = models.BooleanField(default=False)

    objects = DriverVersionQuerySet.as_manager()

    def __str__(self) -> str:
        return f"{self.model_name} {self.number} for {self.architecture}"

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


def live_versions(versions: Iterable[DriverVersion]) -> dict[Slot, DriverVersion]:
    """Each kind of client gets the most recently published version that serves it."""
    ranked = sorted(
        (version for version in versions if version.published_at),
        key=lambda each: (each.published_at, each.matches_catalog, each.recency, -each.pk),
    )
    return {slot: version for version in ranked for slot in version.slots}
