"""Works out what each row of a sheet would do to its printer. Nothing is saved."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from django.conf import settings
from django.core.exceptions import NON_FIELD_ERRORS, ValidationError

from drivers.models import Driver
from printers.importing import field_text, ports
from printers.importing.headings import COLUMNS, PORT_NAME, column_label, value_label
from printers.importing.ports import clean_uri
from printers.importing.reading import Row, Target
from printers.importing.shares import NAME_IS_TAKEN, is_same_device, server_of, share_in, share_key
from printers.models import Assignment, ImportReport, Printer, SettingsProfile
from printers.protocol.device.credentials import without_password
from printers.protocol.device.uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.names import connections_in, name_key

_MAX_SUGGESTIONS = 200  # Each suggestion compares a name with every driver's name, which is slow.
_MAX_ADDRESS = 300
_COMPARED = (*COLUMNS, *Printer.SECRETS)
_compared_values = attrgetter(*_COMPARED)
_ONLY_THIS_SERVER = "127.0.0.1/32, ::1/128"
_NEEDS_DRIVER = (
    'A new printer needs a driver. For a driverless printer, add a column "driverless" with "yes".'
)


@dataclass(frozen=True)
class Answers:
    """How staff have chosen to resolve the problems in a list."""

    # The name of an uploaded driver, by the key of the driver name in the list.
    drivers: Mapping[str, str] = field(default_factory=dict)
    # A device address, by the key of a printer's name.
    devices: Mapping[str, str] = field(default_factory=dict)
    skipped_drivers: Collection[str] = ()
    skipped_printers: Collection[str] = ()
    skips_bad_rows: bool = False
    shares: Mapping[str, str] = field(default_factory=dict)  # A printer's name, by a share's key.

    def why_left_out(self, cells: Mapping[str, str]) -> str:
        """Return why the row is not a real printer, or "" if it is one.

        A row for which staff have entered an address is real, whatever its port is called.
        """
        is_given = self.devices.get(name_key(cells.get("name", "")))
        return "" if is_given else ports.why_no_device(cells)


@dataclass
class RowChange:
    """What one row does to one printer, or the errors that stop the row."""

    row: int
    printer: Printer
    is_new: bool
    changed: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    before: dict[str, str] = field(default_factory=dict)
    assignments: list[Assignment] = field(default_factory=list)  # New or changed ones.
    targets: tuple[Target, ...] = ()
    device: DeviceUri | None = None  # The printer's device, if its address is valid.

    @property
    def action(self) -> str:
        if self.is_new:
            return "add"
        return "update" if self.changed or self.assignments else "unchanged"

    @property
    def differences(self) -> list[tuple[str, str, str]]:
        """Return each changed column with its old and new value. Passwords are hidden."""
        fields = [
            (name, "", "(not shown)")
            if name in Printer.SECRETS
            else (name, self.before.get(name, ""), field_text.as_text(self.printer, name))
            for name in self.changed
            if name != "name"
        ]
        return fields + [
            ("default for" if each.is_default else "assigned to", "", each.audience)
            for each in self.assignments
        ]

    @property
    def labelled_differences(self) -> list[tuple[str, str, str]]:
        """Return `differences` with the labels that the printer's page uses."""
        return [
            (column_label(name), value_label(name, old), value_label(name, new))
            for name, old, new in self.differences
        ]

    @property
    def in_words(self) -> str:
        """Return `differences` on one line, by column name, for a command's output."""
        values = (
            f"{n}={new}" + (f" (was {old})" if old else "") for n, old, new in self.differences
        )
        return ", ".join(values)


class RowReader:
    """Reads a sheet's rows in order, and collects the questions and warnings that they raise."""

    def __init__(self, answers: Answers, coming: Iterable[Driver | SettingsProfile]) -> None:
        self._answers = answers
        self._printers = {
            p.name_key: p for p in Printer.objects.select_related("driver", "profile")
        }
        known = [*coming, *Driver.objects.all(), *SettingsProfile.objects.defer("bin_file")]
        self.drivers = {each.name_key: each for each in known if isinstance(each, Driver)}
        self._profiles = {p.name.lower(): p for p in known if isinstance(p, SettingsProfile)}
        self._unknown_driver_errors: dict[str, str] = {}
        self._blank = self._snapshot(Printer())
        self._row_numbers: dict[str, int] = {}
        self.by_port_name: list[str] = []  # The printers whose address is in a port's name.
        self.warnings: list[str] = []
        # The names of drivers that are not uploaded, by their keys. Staff can choose others.
        self.driver_questions: dict[str, str] = {}
        # The name and port of each printer that needs an address, by the key of its name.
        self.device_questions: dict[str, tuple[str, str]] = {}
        # Answers that later imports need not ask for again: a driver's ID by the key of the name
        # in the list, and a faulty address in the list by the key of its printer's name.
        self.settled: dict[str, dict[str, Any]] = {"drivers": {}, "addresses": {}}
        earlier = list(ImportReport.objects.order_by("pk").values_list("answers", flat=True))
        by_id = {each.pk: each for each in self.drivers.values()}
        ids = {key: pk for each in earlier for key, pk in each.get("drivers", {}).items()}
        self.earlier_drivers = {key: by_id[pk] for key, pk in ids.items() if pk and pk in by_id}
        self._corrected = {pair for each in earlier for pair in each.get("addresses", {}).items()}
        self.recalled: dict[str, Driver] = {}  # The earlier answers in use, by the listed name.
        self.left: list[tuple[str, str]] = []  # Each skipped printer, and why.

    def change_for(self, row: Row) -> RowChange | None:
        """Return what the row would do, or None if it is skipped."""
        name, answers = row.cells.get("name", ""), self._answers
        if reason := answers.why_left_out(row.cells):
            self.left.append((name, f"{reason}."))
            return None
        warned = len(self.warnings)
        change = self._change(row)
        driver = Driver.key_for(row.cells.get("driver", ""))
        is_chosen = name_key(name) in answers.skipped_printers or driver in answers.skipped_drivers
        if change.errors and (is_chosen or answers.skips_bad_rows):
            self.left.append((name or f"row {row.number}", " ".join(change.errors)))
            del self.warnings[warned:]
            return None
        return change

    def _change(self, row: Row) -> RowChange:
        cells = dict(row.cells)
        key = name_key(cells.get("name", ""))
        printer = self._printers.get(key) or Printer()
        change = RowChange(row.number, printer, is_new=printer.pk is None)
        if row.problem or (key and self._row_numbers.setdefault(key, row.number) != row.number):
            change.printer = Printer(name=cells.get("name", ""))
            change.errors.append(row.problem or f"Row {self._row_numbers[key]} has the same name.")
            return change
        before = self._blank if change.is_new else self._snapshot(printer)
        if not change.is_new:
            change.before = {name: field_text.as_text(printer, name) for name in COLUMNS}
            del cells["name"]  # A name in another letter case does not rename the printer.
        port_problem = self._take_port(row, cells, printer)
        change.errors += filter(None, [self._take_driver(cells, printer), port_problem])
        change.errors += filter(None, [self._take_profile(cells, printer)])
        change.errors += filter(None, [self._take_share(cells, printer)])
        if row.is_restricted:
            self._keep_restricted(cells, printer)
        if row.is_unshared:
            self._keep_unshared(cells, printer)
        try:
            field_text.assign(printer, {n: t for n, t in cells.items() if n in before})
        except ValidationError as error:
            for name, messages in error.message_dict.items():
                if name == "device_uri" and port_problem:
                    continue
                prefix = "" if name == NON_FIELD_ERRORS else f"{column_label(name)}: "
                change.errors += (prefix + message for message in messages)
        change.changed = [n for n, value in self._snapshot(printer).items() if value != before[n]]
        if change.is_new:
            # A blank Printer is driverless too, so the comparison above gets this column wrong.
            change.changed = [n for n in change.changed if n != "driverless"]
            if printer.driverless and not change.errors:
                change.changed.append("driverless")
        change.targets = row.targets
        with suppress(FormatError):
            change.device = printer.device
        return change

    @staticmethod
    def _snapshot(printer: Printer) -> dict[str, object]:
        return dict(zip(_COMPARED, _compared_values(printer), strict=True))

    def _take_driver(self, cells: dict[str, str], printer: Printer) -> str:
        """Set the printer's driver from the row or from staff's answer. Return an error, or ""."""
        listed = cells.pop("driver", "")
        if field_text.is_yes(cells.get("driverless", "")):
            if not listed:
                return ""
            return f'It is driverless, but has the driver "{listed[:200]}". Clear one of the two.'
        stays_driverless = printer.pk and not field_text.is_no(cells.get("driverless", ""))
        key = Driver.key_for(listed)
        is_needed = listed or not (printer.driver_id or stays_driverless)
        if is_needed and key not in self.drivers:
            self.driver_questions.setdefault(key, listed)
        name = (self._answers.drivers.get(key) if is_needed else "") or listed
        driver = self.drivers.get(Driver.key_for(name))
        is_open = key not in self._answers.drivers and key not in self._answers.skipped_drivers
        if not driver and is_open and key in self.earlier_drivers:
            if printer.pk and printer.driver != self.earlier_drivers[key]:
                return ""  # Staff have given the printer another driver since.
            driver = self.recalled[listed] = self.earlier_drivers[key]
        if driver:
            printer.driver = driver
            if key and key not in self.drivers:
                self.settled["drivers"][key] = driver.pk
            return ""
        if name and name not in self._unknown_driver_errors:
            may_suggest = len(self._unknown_driver_errors) < _MAX_SUGGESTIONS
            self._unknown_driver_errors[name] = (
                Driver.explain_unknown(name, self.drivers.values())
                if may_suggest
                else f'There is no driver "{name[: Driver.NAME_CHARACTERS]}".'
            )
        return self._unknown_driver_errors.get(name, _NEEDS_DRIVER) if is_needed else ""

    def _take_share(self, cells: dict[str, str], printer: Printer) -> str:
        """Add the row's share to those that the printer replaces. Return an error, or "".

        Two servers may have queues of one name. The device tells whether they are one printer.
        """
        share = share_in(cells)
        known = connections_in(printer.replaces)
        is_known = share_key(share) in map(share_key, known)
        if not share or is_known or cells.get("replaces"):
            return ""
        derived = ports.device_of(cells)
        uri = cells.get("device_uri") or (derived.uri if derived else "")
        is_other_server = known and server_of(share) not in map(server_of, known)
        if is_other_server and not uri:
            self.warnings.append(
                f"{printer}: {share} is left out, as the row does not say that it is the same "
                f"device as {known[0]}. If it is, add it to the printer's field Replaces."
            )
            return ""
        if is_other_server and not is_same_device(printer, uri):
            return NAME_IS_TAKEN
        if printer.pk and not uri:
            self.warnings.append(
                f"{printer}: check that {share} is this device. Only their names match."
            )
        cells["replaces"] = ", ".join([*known, share])
        return ""

    def _keep_unshared(self, cells: dict[str, str], printer: Printer) -> None:
        """Hide a new printer that was not shared. An existing printer only gets a warning."""
        if cells.get("allowed_networks") or printer.allowed_networks:
            return
        if printer.pk:
            advice = "but here everyone can use it. To restrict it, enter its allowed networks"
        else:
            cells["allowed_networks"] = _ONLY_THIS_SERVER
            advice = (
                "so no PC can see it or print to it. To share it, clear or change its allowed "
                "networks"
            )
        self.warnings.append(f"{printer.name or cells.get('name')}: it was not shared, {advice}.")

    def _keep_restricted(self, cells: dict[str, str], printer: Printer) -> None:
        """Pause a new printer on which only some users could print, and warn about it.

        WPRN cannot restrict printing by user. An existing printer only gets the warning, because
        staff may have opened it to everyone on purpose.
        """
        if cells.get("allowed_networks") or printer.allowed_networks or printer.paused:
            return
        if printer.pk is None:
            cells["paused"] = "yes"
        name = printer.name or cells.get("name")
        if printer.pk:
            advice = "but here everyone can. To restrict it, enter its allowed networks"
        else:
            advice = "so it is paused. Enter its allowed networks, then resume it"
        self.warnings.append(
            f"{name}: only some users could print to it on the old server, {advice}."
        )

    def _take_profile(self, cells: dict[str, str], printer: Printer) -> str:
        """Set the printer's settings profile from the row. Return an error, or ""."""
        name = cells.pop("profile", None)
        if name and name.lower() not in self._profiles:
            return f'There is no settings profile "{name}". Upload it first.'
        if name is not None:
            printer.profile = self._profiles.get(name.lower())
        return ""

    def _take_port(self, row: Row, cells: dict[str, str], printer: Printer) -> str:
        """Work out the row's device URI and put it in `cells`. Return an error, or ""."""
        name = row.cells.get("name", "")
        port = cells.get(PORT_NAME, "")
        answer = self._answers.devices.get(name_key(name))
        own_urls = tuple(f"{url}/" for url in settings.BASE_URLS)
        for column in (PORT_NAME, "address"):
            self._clean_uri_cell(name, cells, column)
        # A URI that is already stored stays as it is, so that our own export imports unchanged.
        if cells.get("device_uri") != printer.device_uri:
            self._clean_uri_cell(name, cells, "device_uri")
        if cells.get("device_uri") and not answer:
            completed = ports.completed_uri(cells)
            cells["device_uri"] = completed.uri
            if completed.note:
                self.warnings.append(f"{name}: {completed.note}.")
        derived = None if cells.get("device_uri") else ports.device_of(cells)
        listed = cells.get("device_uri") or (derived.uri if derived else "")
        as_written = (
            cells.get("device_uri")
            or (derived and not derived.is_by_name and cells.get("address"))
            or port
        )
        needs_address = _uri_error(listed) if listed else not printer.device_uri
        if listed and needs_address:
            faulty = name_key(name), without_password(as_written)[:_MAX_ADDRESS]
            is_corrected = printer.device_uri and faulty in self._corrected
            if answer or is_corrected:
                self.settled["addresses"].update([faulty])
            if is_corrected and not answer:
                cells.pop("device_uri", None)
                return ""
        if name and needs_address:
            self.device_questions[name_key(name)] = name, without_password(as_written)
        if (answer or listed) and (fault := _uri_error(answer or listed)):
            cells.pop("device_uri", None)
            return _bad_address_message(without_password(answer or as_written), fault)
        if uri := answer or cells.pop("device_uri", ""):
            cells["device_uri"] = uri
        elif printer.device_uri and port.lower().startswith(own_urls):
            pass  # The list comes from a PC that has installed this printer from this server.
        elif derived and not _keeps_own_uri(printer, derived):
            cells["device_uri"] = derived.uri
            if derived.is_by_name:
                self.by_port_name.append(name)
            if derived.note:
                self.warnings.append(f"{name}: {derived.note}.")
        elif not printer.device_uri:
            return _no_address_message(without_password(port))
        return ""

    def _clean_uri_cell(self, name: str, cells: dict[str, str], column: str) -> None:
        if ":/" in cells.get(column, ""):
            device = clean_uri(cells[column])
            cells |= {n: v for n, v in device.cells.items() if not cells.get(n)}
            cells[column] = device.uri
            self.warnings += (f"{name}: {each}." for each in device.notes)


def _uri_error(uri: str) -> str:
    try:
        DeviceUri.parse(uri)
    except FormatError as error:
        return str(error)
    return ""


def _bad_address_message(written: str, fault: str) -> str:
    if not re.search(r"://|^[0-9.]+$", written):
        found = re.search(r"[0-9]{1,3}(\.[0-9]{1,3}){3}", written)
        fault = f"Did you mean {found[0]}?" if found else "Enter the device's IP address."
    return f'"{written[:200]}" is not a device address. {fault}'


def _no_address_message(port: str) -> str:
    if "," in port:
        cause = f'The port "{port}" is a pool of several devices.'
    elif port:
        cause = f'The port "{port}" names no network address.'
    else:
        cause = "It has no device address."
    return f"{cause} Enter the device's IP address, or skip the row."


def _keeps_own_uri(printer: Printer, derived: ports.Told) -> bool:
    """Return whether the printer's stored URI should win over the one from the row's port.

    For the same host, staff may have chosen IPP or another port number. A Windows port does not
    override IPP with Raw or LPR, and one that gives only the host overrides nothing.
    """
    with suppress(FormatError):
        new = DeviceUri.parse(derived.uri)
        if printer.device_uri and printer.device.host == new.host:
            return new.is_raw and (not derived.is_whole or not printer.device.is_raw)
    return False
