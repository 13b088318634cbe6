"""Works out how an import changes assignments."""

import copy
from collections.abc import Sequence

from django.contrib.admin.models import ADDITION
from django.contrib.auth.models import User

from drivers import history
from printers.importing.reading import Target
from printers.models import Assignment, Printer
from printers.protocol.windows import targets

Audience = tuple[str, str]  # An assignment's kind and its target's key.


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
        self._defaults = {_audience(t): p for p, listed in rows for t in listed if t.is_default}
        self.by_row = [self._new_or_changed(*row) for row in rows]
        self._displaced = [each for each in self._stored.values() if self._unset_if_displaced(each)]

    def apply(self, user: User | None) -> None:
        wanted = [each for row in self.by_row for each in row]
        changed = [*self._displaced, *(each for each in wanted if each.pk)]
        Assignment.objects.bulk_update(changed, ["is_default", "is_offer", "sid"], 100)
        new = Assignment.objects.bulk_create([each for each in wanted if not each.pk])
        history.record(user, new, "Imported.", ADDITION)
        history.record(user, changed, "Changed by an import.")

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


def _audience(target: Target) -> Audience:
    return target.kind.value, targets.key_of(target.kind, target.target)
