"""Adds, changes and removes assignments, for the admin, the API and `wprn assign`."""

from collections.abc import Iterable
from contextlib import suppress

from django.contrib.admin.models import ADDITION
from django.contrib.auth.models import User
from django.core.exceptions import ValidationError
from django.db import transaction

from drivers import history
from drivers.locks import lock
from printers.models import Assignment, Printer
from printers.models.assignment import AssignmentQuerySet
from printers.people import entra_finding, entra_graph
from printers.protocol.ipp import clipped
from printers.protocol.windows.targets import Kind

_BATCH = 500


def assign(
    printers: Iterable[Printer],
    wanted: Assignment,
    user: User | None = None,
    keeps_defaults: bool = False,
) -> int:
    """Give each printer an assignment like `wanted`, and return how many are new or changed.

    With `keeps_defaults`, a printer that is already the default for this target stays so.
    """
    wanted.clean_fields(exclude=["printer", "target_key"])
    look_up_target(wanted)
    wanted.clean_target()
    fields = ["kind", "target", "target_key", "target_name", "is_default", "is_offer"]
    new, changed = [], []
    with lock("assignments"), transaction.atomic():
        known = {
            each.printer_id: each for each in _with_same_target(wanted).select_related("printer")
        }
        for printer in printers:
            old = known.get(printer.pk)
            if not old:
                values = {name: getattr(wanted, name) for name in fields}
                new.append(Assignment(printer=printer, **values))
            elif keeps_defaults and old.is_default:
                continue
            elif (old.is_default, old.is_offer) != (wanted.is_default, wanted.is_offer):
                changed.append(old)
        Assignment.objects.bulk_create(new, _BATCH)
        options = {"is_default": wanted.is_default, "is_offer": wanted.is_offer}
        Assignment.objects.filter(pk__in=[each.pk for each in changed]).update(**options)
        history.record(user, new, "Assigned.", ADDITION)
        history.record_update(user, changed, **options)
    return len(new) + len(changed)


def look_up_target(assignment: Assignment) -> None:
    """Replace an Entra group's name with its ID, or raise ValidationError. This may ask Graph."""
    is_resolved = assignment.target_name and assignment.target == assignment.target_key
    if assignment.kind != Kind.ENTRA:
        assignment.target_name = ""
    elif not is_resolved:
        try:
            assignment.target, assignment.target_name = _entra_group(assignment.target.strip())
        except entra_graph.GraphError as error:
            raise ValidationError({"target": str(error)}) from error


def _entra_group(typed: str) -> tuple[str, str]:
    """Return a group's ID and name. A group that is assigned already is found without Graph too.

    Graph is asked first about a name, because another group may have taken that name.
    """
    assigned = Assignment.objects.filter(kind=Kind.ENTRA).values_list("target", "target_name")
    if by_id := assigned.filter(target_key=typed.lower()).first():
        return by_id
    try:
        return entra_finding.find_group(typed)
    except entra_graph.GraphError as error:
        by_name = dict(assigned.filter(target_name__iexact=typed)) if typed else {}
        if len(by_name) != 1 or isinstance(error, entra_finding.NameNotUniqueError):
            raise
        return by_name.popitem()


def ask_graph_early(kind: object, target: object) -> None:
    """Look up an Entra group, and cache the answer for the `look_up_target` that follows.

    Call this before a transaction begins. Inside one, a slow Graph would hold up every print job.
    """
    if kind == Kind.ENTRA and isinstance(target, str):
        with suppress(ValidationError):
            look_up_target(Assignment(kind=Kind.ENTRA, target=clipped(target, 500).strip()))


def make_only_default(assignment: Assignment, user: User | None = None) -> str:
    """Make this saved assignment its target's only default. Return a message for staff, or "".

    Another default stays if its printer has different allowed networks, because PCs on those
    networks still need it.
    """
    if not assignment.is_default:
        return ""
    printer = assignment.printer
    messages = []
    others = _with_same_target(assignment).filter(is_default=True).exclude(printer=printer)
    rivals = others.filter(printer__allowed_networks=printer.allowed_networks)
    if former := list(rivals.select_related("printer")):
        rivals.update(is_default=False)
        history.record(user, former, f"{printer} became the default instead.")
        names = " and ".join(str(each.printer) for each in former)
        messages.append(f"The default for {assignment.audience} is now {printer}, not {names}.")
    if fallback := others.filter(printer__allowed_networks="").first():
        messages.append(
            f"{fallback.printer} stays the default outside {printer}'s allowed networks."
        )
    return " ".join(messages)


def unassign(printer: Printer, unwanted: Assignment) -> bool:
    """Remove the printer's assignment to the target of `unwanted`. Return whether it had one."""
    # An earlier release may have stored a target that is no longer valid.
    as_typed = printer.assignments.filter(kind=unwanted.kind, target=unwanted.target)
    if unwanted.kind != Kind.ENTRA and as_typed.delete()[0]:
        return True
    own = printer.assignments.filter(kind=unwanted.kind, target_name__iexact=unwanted.target)
    if unwanted.kind == Kind.ENTRA and (named := own.first()):
        # Use the stored ID, because the group may have been deleted from Entra ID.
        unwanted.target = named.target
        unwanted.target_name = named.target_name
    else:
        look_up_target(unwanted)
    unwanted.clean_target()
    return bool(_with_same_target(unwanted).filter(printer=printer).delete()[0])


def _with_same_target(assignment: Assignment) -> AssignmentQuerySet:
    return Assignment.objects.filter(kind=assignment.kind, target_key=assignment.target_key)
