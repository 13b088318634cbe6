"""The settings that a printer gives its clients: defaults, a profile and registry values."""

from contextlib import suppress
from functools import cached_property

from django.db import models

from drivers.models import Driver
from printers.models.printer import Printer
from printers.models.validation import as_validation_error
from printers.protocol.errors import FormatError
from printers.protocol.windows import registry
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.devmode import SETTINGS, DevMode
from printers.protocol.windows.registry import PrinterValue, RegistryType


class RegistryValue(models.Model):
    """A value that PCs write under the printer's registry key when they install the printer."""

    printer = models.ForeignKey(Printer, models.CASCADE, related_name="registry_values")
    key = models.CharField(max_length=255, default=registry.DRIVER_KEY)
    name = models.CharField(max_length=255)
    type = models.PositiveSmallIntegerField(
        choices=[(each.value, each.name) for each in RegistryType],
        default=RegistryType.REG_SZ.value,
    )
    value = models.TextField(
        blank=True,
        max_length=100_000,
        help_text="Text or a number. For REG_MULTI_SZ, enter one string on each line. For "
        "REG_BINARY, enter hexadecimal bytes, such as 01 ff.",
    )

    class Meta:
        ordering = ["pk"]

    def __str__(self) -> str:
        return f"{self.key}\\{self.name}"

    def clean(self) -> None:
        with as_validation_error("key"):
            registry.check_place(self.key, self.name)
        with as_validation_error("value"):
            self.as_value()

    def as_value(self) -> PrinterValue:
        kind = registry.registry_type(self.type)
        return PrinterValue(self.key, self.name, kind, registry.data_from_text(kind, self.value))


class SettingsProfile(models.Model):
    """A driver's own settings, exported from a PC, which many printers can share."""

    name = models.CharField(max_length=100, unique=True)
    driver = models.ForeignKey(
        Driver,
        models.PROTECT,
        related_name="profiles",
        help_text="The driver with which the settings were exported. Printers that use another "
        "driver ignore this profile.",
    )
    bin_file = models.BinaryField()

    class Meta:
        ordering = ["name"]

    def __str__(self) -> str:
        return self.name

    @cached_property
    def settings(self) -> BinFile:
        return BinFile.decode(bytes(self.bin_file))


def client_settings(printer: Printer) -> BinFile:
    """Return the settings for PCs: the profile, overridden by the printer's own values."""
    # A profile for another driver is left out, as this driver would misread its private bytes.
    profile = printer.profile if printer.profile_fits else None
    base = profile.settings if profile else BinFile(DevMode.plain())
    # The builder loads `listed_values` in advance, because a query for each printer is slow.
    rows = (
        printer.listed_values
        if hasattr(printer, "listed_values")
        else printer.registry_values.all()
    )
    own = [each.as_value() for each in rows]
    merged = {(v.key.lower(), v.name.lower()): v for v in (*base.values, *own)}
    devmode = base.devmode.changed(printer.name, _own_defaults(printer))
    return BinFile(devmode, tuple(merged.values()))


def printing_defaults(printer: Printer) -> dict[str, str | int]:
    """Return the printer's own printing defaults, and its profile's where it has none."""
    return profile_defaults(printer) | _own_defaults(printer)


def profile_defaults(printer: Printer) -> dict[str, str | int]:
    if printer.driver_id and printer.profile and printer.profile_fits:
        # A damaged profile must not stop jobs. The printer's build reports the damage.
        with suppress(FormatError):
            return printer.profile.settings.devmode.chosen()
    return {}


def _own_defaults(printer: Printer) -> dict[str, str | int]:
    return {name: value for name in SETTINGS if (value := getattr(printer, name))}
