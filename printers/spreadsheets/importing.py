"""Turns a sheet's rows into printers: all of them, or none, unless staff skip some."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property

from django.conf import settings
from django.contrib.admin.models import ADDITION, CHANGE
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction

from drivers import history
from drivers.formats.inf_warnings import some
from drivers.locks import lock
from drivers.models import Driver, DriverVersion
from drivers.models.driver import explain_not_served
from drivers.validation import describe_errors
from printers.models import Assignment, FormerName, Printer, SettingsProfile
from printers.protocol.credentials import without_password
from printers.protocol.device_uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.names import name_key
from printers.spreadsheets import field_text, ports
from printers.spreadsheets._assignments import AssignmentPlan
from printers.spreadsheets._uri_options import untangled
from printers.spreadsheets.reading import COLUMNS, PORT_NAME, Row, Sheet, Target

_BATCH = 100
_MOST_SUGGESTIONS = 200  # Each one compares a name with every driver's.
_ONLY_THIS_SERVER = "127.0.0.1/32, ::1/128"
_NEEDS_DRIVER = "A new printer needs a driver. For one without, write yes in a column driverless."
_OVERTAKEN = (
    "Nothing was imported, because someone has just added or deleted one of these printers. "
    "Import the file again."
)


@dataclass(frozen=True)
class Answers:
    """What staff have said of a list's faults."""

    drivers: Mapping[str, str] = field(default_factory=dict)  # Ours, by the key of the list's.
    devices: Mapping[str, str] = field(default_factory=dict)  # By the key of a printer's name.
    skipped_drivers: Collection[str] = ()
    skipped_printers: Collection[str] = ()
    skips_bad_rows: bool = False
    shares: Mapping[str, str] = field(default_factory=dict)  # A printer's name, by a share's key.

    def why_left_out(self, cells: Mapping[str, str]) -> str:
        """A row to which staff give a device is a real printer, whatever its port is called."""
        is_given = self.devices.get(name_key(cells.get("name", "")))
        return "" if is_given else ports.why_no_device(cells)


@dataclass
class Change:
    row: int
    printer: Printer
    is_new: bool
    changed: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    before: dict[str, str] = field(default_factory=dict)
    assignments: list[Assignment] = field(default_factory=list)  # New or changed ones.
    targets: tuple[Target, ...] = ()

    @property
    def action(self) -> str:
        is_changed = self.changed or self.assignments
        return "add" if self.is_new else "update" if is_changed else "unchanged"

    @property
    def differences(self) -> list[tuple[str, str, str]]:
        """Each field with its old and new value, as they may be shown."""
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
    def in_words(self) -> str:
        values = (
            f"{n}={new}" + (f" (was {old})" if old else "") for n, old, new in self.differences
        )
        return ", ".join(values)


@contextmanager
def one_import_at_a_time() -> Iterator[None]:
    """Plan and apply an import inside this, so that a second one sees what the first has done."""
    with lock("import"):
        try:
            yield
        except IntegrityError as error:
            raise FormatError(_OVERTAKEN) from error


class Import:
    def __init__(
        self,
        sheet: Sheet,
        answers: Answers | None = None,
        coming: Iterable[Driver | SettingsProfile] = (),
    ) -> None:
        """For a preview, `coming` holds drivers and profiles that are not saved yet."""
        self._answers, self._sheet = answers or Answers(), sheet
        self._printers = {
            p.name_key: p for p in Printer.objects.select_related("driver", "profile")
        }
        known = [*coming, *Driver.objects.all(), *SettingsProfile.objects.defer("bin_file")]
        self._drivers = {each.name_key: each for each in known if isinstance(each, Driver)}
        self._profiles = {p.name.lower(): p for p in known if isinstance(p, SettingsProfile)}
        self._unknown: dict[str, str] = {}
        self._rows: dict[str, int] = {}
        self._by_port_name: list[str] = []
        self._warnings: list[str] = []
        # What staff can be asked: by a driver's key its name, and by a printer's its name and port.
        self.driver_questions: dict[str, str] = {}
        self.device_questions: dict[str, tuple[str, str]] = {}
        self.left: list[tuple[str, str]] = []  # Each skipped printer, and why.
        self.changes = list(filter(None, map(self._change_unless_skipped, sheet.rows)))
        self._assigning = AssignmentPlan([(each.printer, each.targets) for each in self.changes])
        for change, assignments in zip(self.changes, self._assigning.by_row, strict=True):
            change.assignments = assignments
        self._warnings += self._assigning.warnings

    def warn(self, warning: str) -> None:
        self._warnings.append(warning)

    @property
    def skipped(self) -> list[str]:
        return [name for name, _ in self.left]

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
        of_ports = self._by_port_name and (
            f"The addresses of {some(self._by_port_name, 3)} come from their ports' names, which "
            "may be out of date. A list with the column PrinterHostAddress has the real ones."
        )
        of_list = [_lost_letters(self._sheet), of_ports or "", _words_as_hosts(self.changes)]
        shared = [*_shared_devices(self.changes)]
        shared += FormerName.warnings_for(each.printer.name for each in self.changes if each.is_new)
        return list(filter(None, [*of_list, *self._warnings, *shared, *warned.values()]))

    @property
    def summary(self) -> str:
        actions = [change.action for change in self.changes]
        new, changed, same = map(actions.count, ("add", "update", "unchanged"))
        skipped = f"; skipped: {some(self.skipped)}" if self.left else ""
        return f"{new} new, {changed} changed, {same} unchanged{skipped}"

    @transaction.atomic
    def apply(self, user: User | None = None) -> None:
        if self.errors:
            raise ValidationError(self.errors)
        Printer.objects.all().lock()
        # In bulk, because saving one by one would queue a task for each.
        Printer.objects.bulk_create(change.printer for change in self.changes if change.is_new)
        alike = defaultdict(list)
        for change in self.changes:
            if change.changed and not change.is_new:
                alike[frozenset(change.changed) - {"driverless"}].append(change.printer)
        for fields, printers in alike.items():
            Printer.objects.bulk_update(printers, [*fields, *Printer.derived_from(fields)], _BATCH)
        self._assigning.apply(user)
        for action, flag in (("add", ADDITION), ("update", CHANGE)):
            printers = [each.printer for each in self.changes if each.action == action]
            history.record(user, printers, "Imported from a list.", flag)

    def _change_unless_skipped(self, row: Row) -> Change | None:
        name, answers = row.cells.get("name", ""), self._answers
        if reason := answers.why_left_out(row.cells):
            self.left.append((name, f"{reason}."))
            return None
        warned = len(self._warnings)
        change, driver = self._change(row), Driver.key_for(row.cells.get("driver", ""))
        is_chosen = name_key(name) in answers.skipped_printers or driver in answers.skipped_drivers
        if change.errors and (is_chosen or answers.skips_bad_rows):
            self.left.append((name or f"row {row.number}", " ".join(change.errors)))
            del self._warnings[warned:]
            return None
        return change

    def _change(self, row: Row) -> Change:
        cells, key = dict(row.cells), name_key(row.cells.get("name", ""))
        printer = self._printers.get(key) or Printer()
        change = Change(row.number, printer, is_new=printer.pk is None)
        if row.problem or (key and self._rows.setdefault(key, row.number) != row.number):
            change.printer = Printer(name=cells.get("name", ""))
            change.errors.append(row.problem or f"Row {self._rows[key]} has the same name.")
            return change
        before = self._snapshot(printer)
        if not change.is_new:
            change.before = {name: field_text.as_text(printer, name) for name in COLUMNS}
            del cells["name"]  # Another letter case is the same printer, not a renaming.
        port_problem = self._take_port(row, cells, printer)
        change.errors += filter(None, [self._take_driver(cells, printer), port_problem])
        change.errors += filter(None, [self._take_profile(cells, printer)])
        _take_share(cells, printer)
        if row.is_restricted:
            self._keep_restricted(cells, printer)
        if row.is_unshared and change.is_new and not cells.get("allowed_networks"):
            cells["allowed_networks"] = _ONLY_THIS_SERVER
            self.warn(
                f"{cells.get('name')}: it was not shared, so here no PC can see it or print to it. "
                "To share it, change its allowed networks."
            )
        try:
            field_text.assign(printer, {n: t for n, t in cells.items() if n in before})
        except ValidationError as error:
            errors = describe_errors(error)
            change.errors += (
                e for e in errors if not (port_problem and e.startswith("device_uri"))
            )
        change.changed = [n for n, value in self._snapshot(printer).items() if value != before[n]]
        if change.is_new:  # An empty printer has no driver either, so nothing shows as changed.
            change.changed = [n for n in change.changed if n != "driverless"]
            change.changed += ["driverless"] * (printer.driverless and not change.errors)
        change.targets = row.targets
        return change

    @staticmethod
    def _snapshot(printer: Printer) -> dict[str, object]:
        return printer.values_of([*COLUMNS, *Printer.SECRETS])

    def _take_driver(self, cells: dict[str, str], printer: Printer) -> str:
        listed = cells.pop("driver", "")
        if field_text.is_yes(cells.get("driverless", "")):
            return (
                f'It is driverless, but has the driver "{listed[:200]}". Clear one of the two.'
                * bool(listed)
            )
        stays_driverless = printer.pk and not field_text.is_no(cells.get("driverless", ""))
        key, is_needed = (
            Driver.key_for(listed),
            listed or not (printer.driver_id or stays_driverless),
        )
        if is_needed and key not in self._drivers:
            self.driver_questions.setdefault(key, listed)
        name = (self._answers.drivers.get(key) if is_needed else "") or listed
        if driver := self._drivers.get(Driver.key_for(name)):
            printer.driver = driver
            return ""
        if name and name not in self._unknown:
            is_worth_it = len(self._unknown) < _MOST_SUGGESTIONS
            self._unknown[name] = (
                Driver.explain_unknown(name, self._drivers.values())
                if is_worth_it
                else f'There is no driver "{name[: Driver.NAME_CHARACTERS]}".'
            )
        return self._unknown.get(name, _NEEDS_DRIVER) if is_needed else ""

    def _keep_restricted(self, cells: dict[str, str], printer: Printer) -> None:
        """WPRN knows no users. A printer that is already here may be open on purpose."""
        if cells.get("allowed_networks") or printer.allowed_networks or printer.paused:
            return
        if printer.pk is None:
            cells["paused"] = "yes"
        name = printer.name or cells.get("name")
        here = "but here all may" if printer.pk else "so it is paused"
        self.warn(f"{name}: only some users may print, {here}. Give it allowed networks.")

    def _take_profile(self, cells: dict[str, str], printer: Printer) -> str:
        name = cells.pop("profile", None)
        if name and name.lower() not in self._profiles:
            return f'There is no settings profile "{name}". Upload it first.'
        if name is not None:
            printer.profile = self._profiles.get(name.lower())
        return ""

    def _take_port(self, row: Row, cells: dict[str, str], printer: Printer) -> str:
        name, port = row.cells.get("name", ""), cells.get(PORT_NAME, "")
        own_urls = tuple(f"{url}/" for url in settings.BASE_URLS)
        for column in (PORT_NAME, "address"):
            self._untangle(name, cells, column)
        if cells.get("device_uri") != printer.device_uri:  # An export of this site stays as it is.
            self._untangle(name, cells, "device_uri")
        if cells.get("device_uri") and not self._answers.devices.get(name_key(name)):
            whole = ports.completed_uri(cells)
            cells["device_uri"] = whole.uri
            self._warnings += [f"{name}: {whole.note}."] * bool(whole.note)
        told = None if cells.get("device_uri") else ports.device_of(cells)
        listed = cells.get("device_uri") or (told.uri if told else "")
        as_written = (
            cells.get("device_uri")
            or (told and not told.is_by_name and cells.get("address"))
            or port
        )
        if name and (_fault_in(listed) if listed else not printer.device_uri):
            self.device_questions[name_key(name)] = name, without_password(as_written)
        answer = self._answers.devices.get(name_key(name))
        if (answer or listed) and (fault := _fault_in(answer or listed)):
            cells.pop("device_uri", None)
            return _about_address(without_password(answer or as_written), fault)
        if uri := answer or cells.pop("device_uri", ""):
            cells["device_uri"] = uri
        elif printer.device_uri and port.lower().startswith(own_urls):
            pass  # The list comes from a PC that has installed this printer from here.
        elif told and not _knows_better(printer, told):
            cells["device_uri"] = told.uri
            self._by_port_name += [name] * told.is_by_name
            self._warnings += [f"{name}: {told.note}."] * bool(told.note)
        elif not printer.device_uri:
            port = without_password(port)
            cause = f'The port "{port}" names no network address.' if port else "It has no device."
            cause = f'The port "{port}" is a pool of devices.' if "," in port else cause
            return f"{cause} Enter the printer's IP address or device_uri, or skip the row."
        return ""

    def _untangle(self, name: str, cells: dict[str, str], column: str) -> None:
        if ":/" in cells.get(column, ""):
            device = untangled(cells[column])
            cells |= {n: v for n, v in device.cells.items() if not cells.get(n)} | {
                column: device.uri
            }
            self._warnings += (f"{name}: {each}." for each in device.notes)


def _fault_in(uri: str) -> str:
    try:
        DeviceUri.parse(uri)
    except FormatError as error:
        return str(error)
    return ""


def _about_address(written: str, fault: str) -> str:
    if not re.search(r"://|^[0-9.]+$", written):
        found = re.search(r"[0-9]{1,3}(\.[0-9]{1,3}){3}", written)
        fault = f"Did you mean {found[0]}?" if found else "Enter the printer's IP address."
    return f'device_uri: "{written[:200]}" is no address of a device. {fault}'


def _shared_devices(changes: list[Change]) -> Iterator[str]:
    """Two queues may share a device on purpose, but more often a row was copied and not changed."""
    sharing = defaultdict(list)
    for change in changes:
        if not _fault_in(change.printer.device_uri):
            sharing[change.printer.device.output_key].append(change)
    for alike in sharing.values():
        if len(alike) > 1 and any("device_uri" in each.changed for each in alike):
            names, address = (
                some([each.printer.name for each in alike], 5),
                alike[0].printer.device.address,
            )
            yield f"These have the same address, {address}, so they print on one device: {names}."


def _knows_better(printer: Printer, told: ports.Told) -> bool:
    """Staff have chosen how to reach this host, and a Windows port says no more than its name."""
    with suppress(FormatError):
        if printer.device_uri and printer.device.host == (new := DeviceUri.parse(told.uri)).host:
            return new.is_raw and (not told.is_whole or not printer.device.is_raw)
    return False


def _take_share(cells: dict[str, str], printer: Printer) -> None:
    """Print Management writes "SERVER (local)"."""
    server, share = cells.get("server", "").lstrip("\\").partition(" ")[0], cells.get("share", "")
    is_path = re.fullmatch(r"[\w.-]+", server) and re.fullmatch(r"[^\\,]+", share)
    if is_path and not printer.replaces and not cells.get("replaces"):
        cells["replaces"] = rf"\\{server}\{share}"


def _words_as_hosts(changes: list[Change]) -> str:
    """A remark in a column of addresses reads like a host's name."""
    uris = (each.printer.device_uri for each in changes if "device_uri" in each.changed)
    found = (re.fullmatch(r"socket://(?!localhost:)([a-z]+):9100", uri) for uri in uris)
    words = sorted({each[1] for each in found if each})
    return f"Check that these are names of devices: {some(words, 5)}." if words else ""


def _lost_letters(sheet: Sheet) -> str:
    """An ASCII export has ? for every other letter. Only in a comment may one end a question."""
    texts = {
        (n, row.cells.get(n, "")) for row in sheet.rows for n in ("name", "location", "comment")
    }
    is_ascii = all(text.isascii() for _, text in texts)
    suspects = sorted(
        text[:60]
        for name, text in texts
        if "\ufffd" in text
        or (is_ascii and re.search(r"\?[\w?]" if name == "comment" else r"\?", text))
    )
    cure = "Export the list again, with -Encoding UTF8 or as Unicode text."
    return f"Letters seem to have been lost in {some(suspects, 3)}. {cure}" if suspects else ""
