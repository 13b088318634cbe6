"""Turns a sheet's rows into printers: all of them, or none."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from django.conf import settings
from django.core.exceptions import ValidationError
from django.db import transaction

from drivers.models import Driver, DriverVersion
from drivers.models.driver import explain_not_served
from drivers.validation import describe_errors
from printers import plain_values
from printers.models import Printer, SettingsProfile
from printers.protocol.credentials import without_password
from printers.protocol.names import name_key
from printers.spreadsheets.reading import COLUMNS, PORT_NAME, Row, Sheet

# Windows names a standard TCP/IP port after its address, and numbers a second one.
_TCP_PORT = re.compile(
    r"(?:IP_)?(\d{1,3}(?:\.\d{1,3}){3})(?:_\d+|(:\d+))?"
    r"|(?:IP_|(?=[^.]+\.[^.]+\.))([a-z0-9-]+(?:\.[a-z0-9-]+)*)(?:_\d+)?",
    re.IGNORECASE | re.ASCII,
)
# The ports of the PDF, XPS and fax printers that Windows lists among the real ones.
_VIRTUAL_PORTS = {"portprompt:", "xpsport:", "shrfax:", "file:", "nul:"}
_BATCH = 100
_MOST_SUGGESTIONS = 200  # Each one compares a name with every driver's.


def _is_virtual(row: Row) -> bool:
    is_local = row.cells.get(PORT_NAME, "").lower() in _VIRTUAL_PORTS
    return is_local and bool(row.cells.get("name")) and not row.cells.get("device_uri")


@dataclass
class Change:
    row: int
    printer: Printer
    is_new: bool
    changed: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def action(self) -> str:
        return "add" if self.is_new else "update" if self.changed else "unchanged"


class Import:
    def __init__(self, sheet: Sheet) -> None:
        self._printers = {
            p.name_key: p for p in Printer.objects.select_related("driver", "profile")
        }
        self._drivers = {driver.name_key: driver for driver in Driver.objects.all()}
        self._profiles = {p.name.lower(): p for p in SettingsProfile.objects.defer("bin_file")}
        self._unknown: dict[str, str] = {}
        self._rows: dict[str, int] = {}
        self.skipped = [row.cells["name"] for row in sheet.rows if _is_virtual(row)]
        self.changes = [self._change(row) for row in sheet.rows if not _is_virtual(row)]

    @property
    def errors(self) -> list[str]:
        return [f"Row {change.row}: {error}" for change in self.changes for error in change.errors]

    @cached_property
    def warnings(self) -> list[str]:
        used = {change.printer.driver_id for change in self.changes if change.printer.driver_id}
        names = {driver.pk: driver.name for driver in self._drivers.values() if driver.pk in used}
        warned = {pk: explain_not_served(name, []) for pk, name in names.items()}
        for versions in DriverVersion.objects.filter(driver__in=names).by_driver():
            pk = versions[0].driver_id
            warned[pk] = explain_not_served(names[pk], versions)
        return list(filter(None, warned.values()))

    @property
    def summary(self) -> str:
        actions = [change.action for change in self.changes]
        new, changed, same = map(actions.count, ("add", "update", "unchanged"))
        skipped = f"; skipped, having no device: {', '.join(self.skipped)}" if self.skipped else ""
        return f"{new} new, {changed} changed, {same} unchanged{skipped}"

    @transaction.atomic
    def apply(self) -> None:
        if self.errors:
            raise ValidationError(self.errors)
        Printer.objects.all().lock()
        # In bulk, because saving one by one would queue a task for each.
        Printer.objects.bulk_create(change.printer for change in self.changes if change.is_new)
        alike = defaultdict(list)
        for change in self.changes:
            if change.action == "update":
                alike[frozenset(change.changed)].append(change.printer)
        for fields, printers in alike.items():
            Printer.objects.bulk_update(printers, [*fields, *Printer.derived_from(fields)], _BATCH)

    def _change(self, row: Row) -> Change:
        cells, key = dict(row.cells), name_key(row.cells.get("name", ""))
        printer = self._printers.get(key) or Printer()
        change = Change(row.number, printer, is_new=printer.pk is None)
        if row.problem or (key and self._rows.setdefault(key, row.number) != row.number):
            change.errors.append(row.problem or f"Row {self._rows[key]} has the same name.")
            return change
        before = self._snapshot(printer)
        if not change.is_new:
            del cells["name"]  # Another letter case is the same printer, not a renaming.
        port_problem = self._take_port(cells, printer)
        change.errors += filter(None, [self._take_driver(cells, printer), port_problem])
        change.errors += filter(None, [self._take_profile(cells, printer)])
        try:
            plain_values.assign(printer, cells)
        except ValidationError as error:
            errors = describe_errors(error)
            change.errors += (
                e for e in errors if not (port_problem and e.startswith("device_uri"))
            )
        change.changed = [n for n, value in self._snapshot(printer).items() if value != before[n]]
        return change

    @staticmethod
    def _snapshot(printer: Printer) -> dict[str, object]:
        return printer.values_of([*COLUMNS, "device_password", *Printer.SNMP_PASSWORDS])

    def _take_driver(self, cells: dict[str, str], printer: Printer) -> str:
        name = cells.pop("driver", "")
        if driver := self._drivers.get(Driver.key_for(name)):
            printer.driver = driver
        elif name:
            if name not in self._unknown:
                is_worth_it = len(self._unknown) < _MOST_SUGGESTIONS
                self._unknown[name] = (
                    Driver.explain_unknown(name, self._drivers.values())
                    if is_worth_it
                    else f'There is no driver "{name[: Driver.NAME_CHARACTERS]}".'
                )
            return self._unknown[name]
        return "" if printer.driver_id else "A new printer needs a driver."

    def _take_profile(self, cells: dict[str, str], printer: Printer) -> str:
        name = cells.pop("profile", None)
        if name and name.lower() not in self._profiles:
            return f'There is no settings profile "{name}". Upload it first.'
        if name is not None:
            printer.profile = self._profiles.get(name.lower())
        return ""

    @staticmethod
    def _take_port(cells: dict[str, str], printer: Printer) -> str:
        port = cells.pop(PORT_NAME, "")
        if cells.get("device_uri"):
            return ""
        cells.pop("device_uri", None)
        if printer.device_uri and port.lower().startswith(
            tuple(f"{u}/" for u in settings.BASE_URLS)
        ):
            return ""  # The list comes from a PC that has installed this printer from here.
        if "://" in port:
            cells["device_uri"] = port
        elif found := _TCP_PORT.fullmatch(port):
            cells["device_uri"] = f"socket://{found[1] or found[3]}{found[2] or ':9100'}"
        elif not printer.device_uri:
            port = without_password(port)
            cause = f'The port "{port}" names no network address.' if port else "It has no device."
            return f"{cause} Give a device_uri, like socket://host:9100, or remove the row."
        return ""
