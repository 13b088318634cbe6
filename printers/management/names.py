"""Finds the printer or driver package that a command's argument names."""

from django.core.management import CommandError

from drivers.management.base import printable
from drivers.models import DriverPackage
from printers.models import Printer


def named_printer(name: str) -> Printer:
    if printer := Printer.objects.named(name).first():
        return printer
    raise CommandError(printable(f'There is no printer "{name}". Check the name.'))


def named_package(name: str) -> DriverPackage:
    """Return the driver package with this file name or number."""
    found = list(DriverPackage.objects.filter(name__iexact=printable(name)))
    if not found and name.isdecimal():
        found = list(DriverPackage.objects.filter(pk=int(name[:18])))
    if len(found) == 1:
        return found[0]
    known = ", ".join(f"{each.pk} ({each})" for each in found or DriverPackage.objects.all()[:10])
    fault = "Several driver packages are named" if found else "There is no driver package"
    advice = f"Use one of these numbers: {known}." if known else "None has been uploaded yet."
    raise CommandError(printable(f'{fault} "{name}". {advice}'))
