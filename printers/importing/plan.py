"""Plans the import of a whole sheet, and applies it. One bad row stops it, unless it is skipped."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property

from django.contrib.admin.models import ADDITION, CHANGE
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction

from drivers import history
from drivers.inf.inf_warnings import some
from drivers.locks import lock
from drivers.models import Driver, DriverVersion
from drivers.models.driver import explain_not_served
from printers.importing.assignments import AssignmentPlan
from printers.importing.reading import Sheet
from printers.importing.rows import Answers, Change, RowReader
from printers.models import FormerName, Printer, SettingsProfile
from printers.protocol.errors import FormatError

_BATCH = 100
_CONFLICT = (
    "Nothing was imported, because someone has just added or deleted one of these printers. "
    "Import the file again."
)


@contextmanager
def one_import_at_a_time() -> Iterator[None]:
    """Hold the import lock, so that a second import sees what the first has done.

    Both create and apply the `Import` inside this block. The lock does not stop staff from adding
    or deleting a printer meanwhile, which is reported as a FormatError.
    """
    with lock("import"):
        try:
            yield
        except IntegrityError as error:
            raise FormatError(_CONFLICT) from error


class Import:
    """The changes that a sheet would make. Nothing is saved until `apply` is called."""

    def __init__(
        self,
        sheet: Sheet,
        answers: Answers,
        coming: Iterable[Driver | SettingsProfile] = (),
    ) -> None:
        """For a preview, `coming` holds drivers and profiles that are not saved yet."""
        self._sheet = sheet
        self._reader = reader = RowReader(answers, coming)
        self.changes = list(filter(None, map(reader.change_for, sheet.rows)))
        self.left = reader.left
        self.driver_questions = reader.driver_questions
        self.device_questions = reader.device_questions
        self._assigning = AssignmentPlan([(each.printer, each.targets) for each in self.changes])
        for change, assignments in zip(self.changes, self._assigning.by_row, strict=True):
            change.assignments = assignments
        self._warnings = reader.warnings + self._assigning.warnings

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
        names = {
            driver.pk: driver.name for driver in self._reader.drivers.values() if driver.pk in used
        }
        warned = {pk: explain_not_served(name, []) for pk, name in names.items()}
        for versions in DriverVersion.objects.filter(driver__in=names).by_driver():
            pk = versions[0].driver_id
            warned[pk] = explain_not_served(names[pk], versions)
        new_names = (each.printer.name for each in self.changes if each.is_new)
        warnings = [
            _lost_letters_warning(self._sheet),
            _port_name_warning(self._reader.by_port_name),
            _doubtful_host_warning(self.changes),
            *self._warnings,
            *_shared_device_warnings(self.changes),
            *FormerName.warnings_for(new_names),
            *warned.values(),
        ]
        return list(filter(None, warnings))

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


def _port_name_warning(names: list[str]) -> str:
    if not names:
        return ""
    return (
        f"The addresses of {some(names, 3)} come from their ports' names, which may be out of "
        "date. For the real addresses, add the column PrinterHostAddress from Get-PrinterPort."
    )


def _shared_device_warnings(changes: list[Change]) -> Iterator[str]:
    """Yield a warning for each device that several rows name.

    Two printers may share a device on purpose, but more often a row was copied and not changed.
    """
    sharing = defaultdict(list)
    for change in changes:
        if change.device:
            sharing[change.device.output_key].append(change)
    for alike in sharing.values():
        if len(alike) > 1 and any("device_uri" in each.changed for each in alike):
            names = some([each.printer.name for each in alike], 5)
            address = alike[0].printer.device.address
            yield f"{names} have the same address, {address}, so they print on one device."


def _doubtful_host_warning(changes: list[Change]) -> str:
    """Return a warning about host names that may be remarks, such as "broken", or else ""."""
    uris = (each.printer.device_uri for each in changes if "device_uri" in each.changed)
    found = (re.fullmatch(r"socket://(?!localhost:)([a-z]+):9100", uri) for uri in uris)
    words = sorted({each[1] for each in found if each})
    return f"Check that these are host names, and not remarks: {some(words, 5)}." if words else ""


def _lost_letters_warning(sheet: Sheet) -> str:
    """Return a warning if the list seems to have lost letters such as ü, or else "".

    An ASCII export writes ? for each letter outside ASCII. In a comment, a ? at the end of a word
    is taken as a real question mark.
    """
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
    advice = "Export the list again, with -Encoding UTF8 or as Unicode text."
    return f"Letters seem to have been lost in {some(suspects, 3)}. {advice}" if suspects else ""
