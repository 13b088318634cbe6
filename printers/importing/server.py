"""Imports a whole Windows print server. A printer that already exists is not overwritten."""

import hashlib
from collections import defaultdict
from dataclasses import replace

from django.contrib.admin.models import ADDITION
from django.contrib.auth.models import User
from django.db import transaction

from drivers import history, publishing, rechecks
from drivers.archives.errors import PackageError
from drivers.inf.analysis import analyse
from drivers.inf.findings import Findings
from drivers.inf.unpacking import unpack
from drivers.models import Driver, DriverPackage
from drivers.uploads import import_package
from printers.importing import ports
from printers.importing.headings import PORT_NAME
from printers.importing.plan import Import, keep_report, one_import_at_a_time
from printers.importing.reading import Row, Sheet
from printers.importing.rows import Answers
from printers.importing.server_export import Fields, ServerExport
from printers.importing.shares import NAME_IS_TAKEN, Shares, is_same_device, share_key
from printers.models import ImportReport, Printer, SettingsProfile
from printers.protocol import names
from printers.protocol.errors import FormatError
from printers.protocol.windows import sddl
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.reference_settings import read_export


class ServerImport:
    """The import of one server's export. Call either `preview` or `apply`, once."""

    def __init__(self, export: ServerExport, user: User | None, answers: Answers) -> None:
        self._export, self._user = export, user
        self._answers = replace(answers, skips_bad_rows=True)
        self._shares = Shares()
        # Each settings profile's driver key and BIN file, by the profile's name.
        self._settings: dict[str, tuple[str, bytes]] = {}
        # Queues that have an existing printer's name but no known address, in the form of
        # `Import.device_questions`.
        self._namesakes: dict[str, tuple[str, str]] = {}
        self.sheet = Sheet([], "utf-8", [])
        self.sheet.rows.extend(filter(None, map(self._row, range(len(export.printers)))))
        self.packages: list[str] = []  # The folder names of the new driver packages.
        self.profile_count = 0
        self.report: ImportReport | None = None  # Set by `apply`.

    def preview(self) -> Import:
        """Return what `apply` would do, without saving anything."""
        coming: dict[str, Driver] = {}
        for folder in self._folders():
            try:
                with self._export.driver(folder) as path, unpack(path, folder) as tree:
                    if DriverPackage.objects.filter(content_digest=tree.digest()).exists():
                        continue
                    findings = analyse(tree, rechecks.site_roots())
            except (PackageError, FormatError) as error:
                self.sheet.notes.append(f"The driver package {folder} is left out. {error}")
            else:
                self._note_package(folder, findings.warnings)
                coming |= {d.name_key: d for d in _drivers_in(findings)}
        planned = self._plan(*coming.values())
        self.profile_count = len(self._new_profiles(planned))
        return planned

    def apply(self) -> Import:
        """Import the driver packages, and then the settings profiles and printers.

        Each driver package is committed on its own, and stays even if the rest fails. One long
        transaction around them all would block every other write to the database.
        """
        for folder in self._folders():
            try:
                with self._export.driver(folder) as path:
                    package, is_new = import_package(path, folder, user=self._user)
            except (PackageError, FormatError) as error:
                self.sheet.notes.append(f"The driver package {folder} is left out. {error}")
            else:
                if is_new:
                    self._note_package(folder, package.findings["warnings"])
        with one_import_at_a_time():
            planned = self._plan()
            with transaction.atomic():
                profiles = SettingsProfile.objects.bulk_create(self._new_profiles(planned))
                history.record(self._user, profiles, "Imported from a server.", ADDITION)
                planned.apply(self._user)
                name = self._export.name
                self.report = keep_report(
                    planned, self.sheet, f"the server {name}", self._user, name
                )
        self.profile_count = len(profiles)
        return planned

    def _note_package(self, folder: str, warnings: list[str]) -> None:
        self.packages.append(folder)
        self.sheet.notes.extend(f"The driver package {folder}: {each}" for each in warnings[:3])

    def _folders(self) -> list[str]:
        """Return the export's driver folders that the imported printers need."""
        real = (row for row in self.sheet.rows if not self._answers.why_left_out(row.cells))
        used = {row.cells["driver"] for row in real if "driver" in row.cells}
        return sorted({folder for driver in used for folder in self._export.folders_of(driver)})

    def _plan(self, *drivers: Driver) -> Import:
        profiles = [
            SettingsProfile(name=n, bin_file=file) for n, (_, file) in self._settings.items()
        ]
        planned = Import(self.sheet, self._answers, [*drivers, *profiles])
        planned.device_questions |= self._namesakes
        for printer in (change.printer for change in planned.changes if change.is_new):
            # Staff may have chosen another driver for the printer, which would misread the profile.
            profile = printer.profile
            driver_key = printer.driver.name_key if printer.driver else ""
            if profile and self._settings[profile.name.lower()][0] != driver_key:
                printer.profile = None
                planned.warn(
                    f"{printer}: its settings, such as paper and trays, are left out, because they "
                    f"were not made for {printer.driver}. Set its printing defaults again."
                )
        return planned

    @staticmethod
    def _new_profiles(planned: Import) -> list[SettingsProfile]:
        new: dict[str, SettingsProfile] = {}
        for printer in (change.printer for change in planned.changes):
            if printer.driver and printer.profile and printer.profile.pk is None:
                printer.profile.driver = printer.driver
                new[printer.profile.name] = printer.profile
        return list(new.values())

    def _row(self, number: int) -> Row | None:
        """Return the row for the export's queue at this index."""
        queue = self._export.printers[number]
        name = names.made_valid(queue["Name"])
        cells = {"name": queue["Name"], "driver": queue["DriverName"]} | self._port_cells(queue)
        if self._answers.why_left_out(cells | {"name": name}) or ports.is_connection(cells):
            return Row(number + 1, cells)
        # PCs connect by the printer's name or its share name. Windows lists the connection under
        # the printer's name in both cases.
        shared = dict.fromkeys(filter(None, [queue["Name"], queue["ShareName"]]))
        paths = [rf"\\{self._export.name}\{each}" for each in shared if queue["Shared"] == "True"]
        cells["name"] = name
        replacing = next(
            filter(None, (self._shares.by_path.get(share_key(p)) for p in paths)), None
        )
        known = replacing or self._shares.by_name.get(names.name_key(name))
        if known:
            if not replacing and not self._is_same_device(known, cells):
                return Row(number + 1, cells, NAME_IS_TAKEN)
            cells = {"name": known.name, "replaces": self._shares.with_path(known, *paths)}
        else:
            cells |= {"location": queue["Location"][:255], "comment": queue["Comment"][:255]}
            cells |= {"replaces": ", ".join(paths), "profile": self._profile(number, cells)}
            if name != queue["Name"]:
                self.sheet.notes.append(
                    f"{queue['Name']}: WPRN cannot use this name, so the printer is named {name}."
                )
        is_restricted = sddl.restricts_printing(queue["PermissionSDDL"])
        return Row(number + 1, cells, "", (), is_restricted, queue["Shared"] == "False")

    def _is_same_device(self, printer: Printer, cells: dict[str, str]) -> bool:
        """Return whether the row is the printer's device. Note a question if it has no address."""
        device = ports.device_of(cells)
        if not device:
            self._namesakes[printer.name_key] = printer.name, cells[PORT_NAME]
        uri = self._answers.devices.get(printer.name_key) or (device and device.uri)
        return bool(uri) and is_same_device(printer, str(uri))

    def _port_cells(self, queue: Fields) -> dict[str, str]:
        port = self._export.ports.get(queue["PortName"].casefold()) or defaultdict(str)
        return {
            PORT_NAME: queue["PortName"],
            "address": port["PrinterHostAddress"],
            "port_number": port["PortNumber"],
            "protocol": port["Protocol"],
            "queue": port["LprQueueName"] if port["Protocol"] in ("2", "LPR") else "",
        } | _snmp_cells(port)

    def _profile(self, number: int, cells: dict[str, str]) -> str:
        """Return the name of the queue's settings profile, or "" if its settings are unreadable.

        Queues with the same driver and the same settings share one profile.
        """
        try:
            given = read_export(self._export.settings_of(number)).settings
        except FormatError:
            self.sheet.notes.append(
                f"{cells['name']}: its settings were not exported, or are damaged."
            )
            return ""
        values = given.values
        if not publishing.may_publish(self._user) and any(each.can_run_code for each in values):
            values = tuple(each for each in values if not each.can_run_code)
            self.sheet.notes.append(
                f"{cells['name']}: settings that can make PCs load a program are left out. "
                "Importing them needs the group Driver publishers."
            )
        file = BinFile(given.devmode.changed("", {}), values).encode()
        driver = Driver.key_for(cells["driver"])
        name = f"{driver[:85]} {hashlib.sha256(driver.encode() + file).hexdigest()[:10]}"
        self._settings[name] = driver, file
        return name


def _snmp_cells(port: Fields) -> dict[str, str]:
    community = port["SNMPCommunity"]
    return {} if community in ("", "public") else {"snmp_password": community}


def _drivers_in(findings: Findings) -> list[Driver]:
    """Return an unsaved Driver for each model that a driver package would add."""
    offers = (found for inf in findings.infs for found in inf.architectures.values())
    models = (name for found in offers if not found.wrong_processor for name in found.all_models)
    return [Driver(name=name, name_key=Driver.key_for(name)) for name in models]
