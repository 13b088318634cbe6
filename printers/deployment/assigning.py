"""Gives printers to PCs, and takes them back, for the admin's action and `wprn assign`."""

from collections.abc import Iterable

from django.contrib.admin.models import ADDITION
from django.contrib.auth.models import User
from django.db import transaction

from drivers import history
from printers.models import Assignment, Printer
from printers.models.assignment import AssignmentQuerySet

_BATCH = 500


@transaction.atomic
def assign(printers: Iterable[Printer], wanted: Assignment, user: User | None = None) -> int:
    """`wanted` has no printer of its own. Returns how many assignments are new or changed."""
    wanted.clean_fields(exclude=["printer", "target_key"])
    wanted.clean_target()
    known = {each.printer_id: each for each in _like(wanted).select_related("printer")}
    fields = ["kind", "target", "target_key", "is_default", "is_offer"]
    new, changed = [], []
    for printer in printers:
        if not (old := known.get(printer.pk)):
            new.append(Assignment(printer=printer, **{n: getattr(wanted, n) for n in fields}))
        elif (old.is_default, old.is_offer) != (wanted.is_default, wanted.is_offer):
            old.is_default, old.is_offer = wanted.is_default, wanted.is_offer
            changed.append(old)
    Assignment.objects.bulk_create(new, _BATCH)
    Assignment.objects.bulk_update(changed, ["is_default", "is_offer"], _BATCH)
    history.record(user, new, "Assigned.", ADDITION)
    history.record(user, changed, "Assigned anew.")
    return len(new) + len(changed)


def unassign(printer: Printer, unwanted: Assignment) -> bool:
    unwanted.clean_target()
    return bool(_like(unwanted).filter(printer=printer).delete()[0])


def _like(assignment: Assignment) -> AssignmentQuerySet:
    return Assignment.objects.filter(kind=assignment.kind, target_key=assignment.target_key)
