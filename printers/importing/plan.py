"""Plans the import of a whole sheet, applies it, and keeps its report.

One bad row stops the import, unless it is skipped.
"""

import copy
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

from django.contrib.admin.models import ADDITION, CHANGE
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import IntegrityError, transaction

from drivers import history
from drivers.inf.inf_warnings import some
from drivers.locks import lock
from drivers.models import Driver, DriverVersion
from drivers.models.driver import explain_not_served
from printers.driverless.setup import advice_on_defaults
from printers.importing.reading import Sheet, Target
from printers.importing.rows import Answers, RowChange, RowReader
from printers.models import Assignment, FormerName, ImportReport, Printer, SettingsProfile
from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped
from printers.protocol.windows import targets
from printers.protocol.windows.devmode import SETTINGS
from printers.protocol.windows.targets import Kind

Audience = tuple[str, str]  # An assignment's kind and its target's key.


class _Default(NamedTuple):
    """A default printer from a policy. On a PC that has several, WPRN takes the highest rank."""

    rank: tuple[int, ...]
    target: Target
    printer: Printer

    @property
    def audience(self) -> str:
        return Assignment(kind=self.target.kind.value, target=self.target.target).audience


class AssignmentPlan:
    """The assignments to add or change, given each row's printer and targets."""

    def __init__(self, rows: Sequence[tuple[Printer, Sequence[Target]]]) -> None:
        self.warnings: list[str] = []
        stored = Assignment.objects.select_related("printer") if any(t for _, t in rows) else []
        self._stored = {(each.printer_id, each.kind, each.target_key): each for each in stored}
        with_sid = [each for each in self._stored.values() if each.sid]
        self._names_by_sid = {each.sid: each.target for each in with_sid}
        self._sids_by_key = {each.target_key: each.sid for each in with_sid}
        rows = [(printer, list(map(self._as_stored, listed))) for printer, listed in rows]
        # Each audience has one default printer. As in Group Policy, the last in the file wins.
        defaults = [(t, p) for p, listed in rows for t in listed if t.is_default]
        self._last = {_audience(t): (t, p) for t, p in sorted(defaults, key=lambda e: e[0].order)}
        self._defaults = {audience: printer for audience, (_, printer) in self._last.items()}
        self.by_row = [self._new_or_changed(*row) for row in rows]
        self._displaced = [each for each in self._stored.values() if self._unset_if_displaced(each)]
        self.warnings += _order_warnings([self._ranked(*each) for each in self._last.values()])

    def apply(self, user: User | None) -> None:
        wanted = [each for row in self.by_row for each in row]
        changed = [*self._displaced, *(each for each in wanted if each.pk)]
        Assignment.objects.bulk_update(changed, ["is_default", "is_offer", "sid"], 100)
        # Of two defaults that are equally specific, PCs get the one that was created first.
        order = {audience: target.order for audience, (target, _) in self._last.items()}
        new = [each for each in wanted if not each.pk]
        new.sort(key=lambda each: -order[each.kind, each.target_key] if each.is_default else 0)
        Assignment.objects.bulk_create(new)
        history.record(user, new, "Imported.", ADDITION)
        history.record(user, changed, "Changed by an import.")

    def _ranked(self, target: Target, printer: Printer) -> _Default:
        stored = self._stored.get((printer.pk, *_audience(target)))
        seniority = (1, -stored.pk) if stored else (0, target.order)
        rank = *targets.specificity(target.kind, target.target), *seniority
        return _Default(rank, target, printer)

    def _as_stored(self, target: Target) -> Target:
        """Return the target as the stored assignments know it. A group's SID outweighs its name."""
        if name := self._names_by_sid.get(target.sid):
            return target._replace(target=name)  # The group may have been renamed.
        _, key = _audience(target)
        if not target.sid or key not in self._sids_by_key:
            return target
        self.warnings.append(
            f"Another group named {target.target} has assignments already, so this one is assigned "
            f"by its SID, {target.sid}."
        )
        return target._replace(target=target.sid, sid="")

    def _new_or_changed(self, printer: Printer, listed: Sequence[Target]) -> list[Assignment]:
        wanted = {}
        for target in listed:
            audience = _audience(target)
            kind, key = audience
            old = self._stored.get((printer.pk, kind, key))
            new = copy.copy(old) or Assignment(kind=kind, target=target.target, target_key=key)
            new.printer, new.sid = printer, target.sid or new.sid
            winner = self._defaults.get(audience)
            if winner is printer:
                new.is_default, new.is_offer = True, False
            elif target.is_default:
                new.is_default = False
                self.warnings.append(
                    f"{printer} is not made the default for {new.audience}, because a later "
                    f"item in the file makes {winner} the default."
                )
            if not old or (old.is_default, old.sid) != (new.is_default, new.sid):
                wanted[audience] = new
        self.warnings += filter(None, (each.caution for each in wanted.values()))
        return list(wanted.values())

    def _unset_if_displaced(self, stored: Assignment) -> bool:
        """Unset a stored default that the file's default replaces, and return whether it did."""
        winner = self._defaults.get((stored.kind, stored.target_key))
        own = stored.printer
        if not (
            stored.is_default
            and winner
            and winner.pk != own.pk
            and own.allowed_networks == winner.allowed_networks
        ):
            return False
        stored.is_default = False
        self.warnings.append(f"{winner} replaces {own} as the default for {stored.audience}.")
        return True


def _order_warnings(defaults: list[_Default]) -> Iterator[str]:
    """Yield a warning for each default that beats a later one, which won under Group Policy."""
    index = targets.Index((each.target.kind, each.target.target, each) for each in defaults)
    weakest: dict[Kind, list[_Default]] = {}  # The two lowest later defaults of each kind.
    for own in sorted(defaults, key=lambda each: -each.target.order):
        kind = own.target.kind
        # A PC can be in any two groups, but it has only one name, address and place in the domain.
        others = (each for k in weakest if k != kind or k == Kind.GROUP for each in weakest[k])
        rivals = [*(each for pc in _sample_pcs(own.target) for each in index.of(pc)), *others]
        for later in rivals:
            is_beaten = later.target.order > own.target.order and later.rank < own.rank
            if is_beaten and later.printer is not own.printer:
                yield (
                    f"A PC that matches both {own.audience} and {later.audience} gets "
                    f"{own.printer} as its default printer. The policy gave it {later.printer}, "
                    "whose item comes later. To keep that, change the defaults under Assignments."
                )
                break
        first, *rest = sorted([own, *weakest.get(kind, [])], key=lambda each: each.rank)
        weakest[kind] = [first, *(each for each in rest if each.printer is not first.printer)][:2]


def _sample_pcs(target: Target) -> list[targets.Pc]:
    """Return PCs that match a computer, organizational unit or network, and nothing else."""
    if target.kind == Kind.NETWORK:
        networks = targets.networks_in(target.target)
        return [targets.Pc("", str(each)) for each in (networks[0][0], networks[-1][-1])]
    if target.kind == Kind.OU:
        return [targets.Pc("", dn=target.target)]
    return [targets.Pc(target.target)] if target.kind == Kind.COMPUTER else []


def _audience(target: Target) -> Audience:
    return target.kind.value, targets.key_of(target.kind, target.target)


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
        self.earlier_drivers = reader.earlier_drivers
        self.settled = reader.settled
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
        # What a printer's former device lacked says nothing of its new one.
        with_new_defaults = (
            each.printer
            for each in self.changes
            if not each.errors
            and {"profile", *SETTINGS}.intersection(each.changed)
            and (each.is_new or "device_uri" not in each.changed)
        )
        warnings = [
            _lost_letters_warning(self._sheet),
            _port_name_warning(self._reader.by_port_name),
            _doubtful_host_warning(self.changes),
            *(
                f'"{listed[:200]}" is not uploaded, so {driver} is used, as in an earlier import.'
                for listed, driver in self._reader.recalled.items()
            ),
            *self._warnings,
            *_shared_device_warnings(self.changes),
            *FormerName.warnings_for(each.printer for each in self.changes if each.is_new),
            *advice_on_defaults(with_new_defaults),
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
            Printer.objects.update_each(printers, {*fields, *Printer.derived_from(fields)})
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


def _shared_device_warnings(changes: list[RowChange]) -> Iterator[str]:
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


def _doubtful_host_warning(changes: list[RowChange]) -> str:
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


_LINE_BYTES = 2000


def keep_report(
    planned: Import, sheet: Sheet, source: str, user: User | None, server: str = ""
) -> ImportReport:
    """Save the report of an import that was applied, and delete the oldest reports."""
    report = ImportReport.objects.create(
        user=user.get_username() if user else "",
        source=clipped(source, 255),
        server=clipped(server, 255),
        summary=clipped(planned.summary, _LINE_BYTES),
        answers=planned.settled,
        lines=[[clipped(each, _LINE_BYTES) for each in line] for line in _lines(planned, sheet)],
    )
    newest = ImportReport.objects.values("pk")[: ImportReport.KEPT]
    ImportReport.objects.exclude(pk__in=newest).delete()
    return report


def _lines(planned: Import, sheet: Sheet) -> Iterator[tuple[str, str, str]]:
    yield from (("Skipped", name, why) for name, why in planned.left)
    yield from (("Warning", "", each) for each in planned.warnings)
    yield from (("Note", "", each) for each in sheet.notes)
    if sheet.ignored_columns:
        yield "Note", "", f"Ignored columns: {', '.join(sheet.ignored_columns)}"
    for change in planned.changes:
        if change.action != "unchanged":
            values = (
                f"{label}: {new or '(empty)'}" + (f" (was {old})" if old else "")
                for label, old, new in change.labelled_differences
            )
            yield "Added" if change.is_new else "Updated", change.printer.name, "; ".join(values)
