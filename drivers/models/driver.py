import datetime
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple, Self

from django.db import models
from django.db.models.deletion import Collector
from rapidfuzz import fuzz, process

from drivers.archives import limits
from drivers.archives.windows import Architecture, describe_versions
from drivers.inf.findings import DllFit
from drivers.models.package import DriverPackage

ARCHITECTURES = {each.value: each.label for each in Architecture}
# A publication time later than any real one, for asking "what if this were published now?".
AFTER_ALL = datetime.datetime.max.replace(tzinfo=datetime.UTC)


class InstallForm(models.TextChoices):
    """The installation method: whether the DAT file has the options /x and /q, or /Q."""

    DRIVER = "driver", "Standard"
    PACKAGE = "package", "Package-aware (Windows Vista and later)"


class Slot(NamedTuple):
    """One kind of client: an architecture and a Windows version, such as ("amd64", "10.0")."""

    architecture: str
    windows: str


class DriverQuerySet(models.QuerySet["Driver"]):
    def in_use(self) -> Self:
        """Return the drivers that at least one printer has."""
        return self.filter(printers__isnull=False).distinct()

    def unused(self) -> Self:
        """Return the drivers that nothing refers to, which can be deleted."""
        return self.filter(versions=None, printers=None, support_files=None, profiles=None)


class Driver(models.Model):
    """A printer model, as an INF names it. Several driver packages may hold versions of it."""

    NAME_CHARACTERS = limits.MODEL_CHARACTERS

    name = models.CharField(max_length=NAME_CHARACTERS)
    name_key = models.TextField(unique=True, editable=False)
    install_form = models.CharField(
        "installation method",
        max_length=10,
        choices=InstallForm,
        default=InstallForm.DRIVER,
        help_text="How Windows installs this driver on a PC. If Standard fails and the vendor "
        "calls the driver package-aware, try Package-aware.",
    )

    objects = DriverQuerySet.as_manager()

    class Meta:
        ordering = ["name_key"]
        permissions = [
            ("publish_driver", "Can publish driver versions and go back to earlier ones")
        ]

    def __str__(self) -> str:
        return self.name

    def save(self, *args: Any, **kwargs: Any) -> None:
        self.name_key = self.key_for(self.name)
        super().save(*args, **kwargs)

    @staticmethod
    def key_for(name: str) -> str:
        """Return the form in which names are compared: without case or surrounding spaces."""
        return name.strip().lower()

    @staticmethod
    def explain_unknown(name: str, known: Iterable["Driver"]) -> str:
        """Return the error for a driver name that does not exist, with up to three near names."""
        names = {driver.name_key: driver.name for driver in known}
        name = name[: Driver.NAME_CHARACTERS]
        key = Driver.key_for(name)
        alike = process.extract(key, list(names), scorer=fuzz.ratio, limit=3, score_cutoff=60)
        near = [*(each for each, *_ in alike), *(each for each in names if key in each)]
        if not near:
            return f'There is no driver "{name}". Upload its driver package first.'
        suggestions = " or ".join(f'"{names[each]}"' for each in list(dict.fromkeys(near))[:3])
        return f'There is no driver "{name}". Did you mean {suggestions}?'

    def live(self, trying: Collection[int] = ()) -> dict[Slot, "DriverVersion"]:
        """Return the version that each kind of client gets.

        `trying` holds the ids of packages on trial, which count as the most recently published.
        """
        versions = list(self.versions.with_package())
        return live_versions(
            versions, {v.pk: AFTER_ALL for v in versions if v.package_id in trying}
        )

    @cached_property
    def why_not_choosable(self) -> str:
        """Return why no further printer may be given this driver, or "" if one may."""
        if not (versions := list(self.versions.with_package())):
            return f"{self} has no driver package any more. Upload one first."
        usable = [each for each in versions if each.slots]
        usual = [each for each in usable if each.architecture == Architecture.AMD64] or usable
        deciding = list(live_versions(usual).values()) or usual
        if deciding and all(each.package.is_rejected for each in deciding):
            return (
                f"{self} comes from {deciding[0].package}, which was rejected. A driver publisher "
                "must first publish that driver package again, or another one."
            )
        return ""

    def why_not_served(self) -> str:
        """Return a warning if no client gets this driver, and otherwise ""."""
        return explain_not_served(self.name, list(self.versions.with_package()))


class DriverVersionQuerySet(models.QuerySet["DriverVersion"]):
    def published(self) -> Self:
        return self.filter(published_at__isnull=False)

    def waiting(self) -> Self:
        """Return the versions that are waiting for a publisher's approval."""
        return self.filter(awaits_publisher=True)

    def with_package(self) -> Self:
        return self.select_related("package")

    def by_driver(self) -> Iterator[list["DriverVersion"]]:
        """Yield each driver's versions as a list, with their packages loaded.

        Only one driver's versions are in memory at a time, because a package may have thousands.
        """
        uploads = DriverPackage.objects.filter(pk__in=self.values("package")).in_bulk()
        versions = self.order_by("driver_id", "pk").iterator()
        for _, group in itertools.groupby(versions, lambda version: version.driver_id):
            own: list[Any] = list(group)
            for version in own:
                version.package = uploads.get(version.package_id) or version.package
            yield own


def protect_live(collector: Collector, field: Any, versions: Any, using: str) -> None:
    """Delete a package's versions with the package, unless a printer needs them.

    This is an `on_delete` handler. A printer needs a version if its clients get that version, or if
    no other package holds a version of the printer's driver.
    """
    published = versions.filter(published_at__isnull=False)
    drivers = Driver.objects.in_use().filter(pk__in=published.values("driver"))
    versions_by_driver = DriverVersion.objects.filter(driver__in=drivers.values("pk")).by_driver()
    live = {version.pk for own in versions_by_driver for version in live_versions(own).values()}
    live_ids = [pk for pk in published.values_list("pk", flat=True) if pk in live]
    if served := DriverVersion.objects.filter(pk__in=live_ids[:10]):
        models.PROTECT(collector, field, served, using)
    others = DriverVersion.objects.exclude(pk__in=versions.values("pk"))
    left_without_version = Driver.objects.in_use().exclude(pk__in=others.values("driver"))
    if last := versions.filter(driver__in=left_without_version.values("pk"))[:10]:
        models.PROTECT(collector, field, last, using)
    models.CASCADE(collector, field, versions, using)


class DriverVersion(models.Model):
    """A driver as one INF of one driver package offers it to one architecture."""

    driver = models.ForeignKey(Driver, models.CASCADE, related_name="versions")
    package = models.ForeignKey(DriverPackage, protect_live, related_name="versions")
    inf_path = models.TextField("INF")
    architecture = models.CharField(max_length=5, choices=ARCHITECTURES)
    # The driver's name as this INF spells it.
    model_name = models.CharField(max_length=Driver.NAME_CHARACTERS)
    number = models.TextField("version", blank=True)
    date = models.DateField(null=True)
    matches_catalog = models.BooleanField()
    fit = models.PositiveSmallIntegerField(default=DllFit.UNKNOWN.value)
    # The Windows versions for which the package has every file, and those for which it has not.
    windows = models.JSONField()
    windows_missing_files = models.JSONField()
    # The model's hardware IDs, each between two semicolons so that a search can match a whole ID.
    device_ids = models.TextField(blank=True)
    # The time of this version's latest publication that has not been undone.
    published_at = models.DateTimeField(null=True)
    awaits_publisher = models.BooleanField(default=False)

    objects = DriverVersionQuerySet.as_manager()

    def __str__(self) -> str:
        return f"{self.model_name} {self.number} for {self.get_architecture_display()}"

    @staticmethod
    def joined(device_ids: Iterable[str]) -> str:
        """Return hardware IDs in the form in which `device_ids` stores them."""
        return "".join(f";{each};" for each in device_ids)

    @property
    def slots(self) -> list[Slot]:
        """The kinds of client that can be given this version."""
        extra = self.windows_missing_files if self.package.serve_despite_missing_files else []
        return [Slot(self.architecture, windows) for windows in self.windows + extra]

    @property
    def audience(self) -> str:
        """The Windows versions that can be given this version, in words."""
        return describe_versions([slot.windows for slot in self.slots])

    @property
    def recency(self) -> tuple[datetime.date, list[int]]:
        """A sort key that ranks versions as Windows does: by date, and then by number."""
        numbers = [int(each) for each in re.findall(r"[0-9]{1,9}", self.number)]
        return self.date or datetime.date.min, numbers


def live_versions(
    versions: Iterable[DriverVersion], supposed: Mapping[int, datetime.datetime | None] = {}
) -> dict[Slot, DriverVersion]:
    """Return the version that each kind of client gets: the last published one that fits it.

    `supposed` maps version ids to other publication times, to see what publishing would do. A time
    of None means unpublished.
    """
    dated = ((supposed.get(each.pk, each.published_at), each) for each in versions)
    published = [(moment, version) for moment, version in dated if moment]
    published.sort(key=lambda pair: _rank(*pair))
    return {slot: version for _, version in published for slot in version.slots}


def _rank(moment: datetime.datetime, version: DriverVersion) -> tuple[object, ...]:
    """Return a sort key. Of the versions that fit a client, the one with the highest key wins."""
    # Many 64-bit INFs claim x86 as well. Such an INF must not displace a real x86 driver, however
    # recently it was published.
    is_native_or_unknown = version.fit != DllFit.FOREIGN
    return (
        is_native_or_unknown,
        moment,
        version.fit,
        version.matches_catalog,
        version.recency,
        -version.pk,
    )


def explain_not_served(name: str, versions: list[DriverVersion]) -> str:
    """Return why no client gets any of a driver's versions, or "" if some client does."""
    if live_versions(versions):
        return ""
    if any(version.slots for version in versions):
        cause = "no usable version is published. A driver publisher must publish one."
    else:
        cause = "its driver package has missing files. Upload the vendor's whole download."
    return f"No PC can install {name} yet: {cause}"
