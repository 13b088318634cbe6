"""Stores what PCs report, in batches. An unchanged report updates only the time of last contact."""

import hashlib
import logging
from collections.abc import Collection
from typing import NamedTuple, Self

from django.db import transaction
from django.utils import timezone

from printers.agent.check_in import CheckIn, Reported
from printers.agent.installs import Json
from printers.models import Computer, Installation, Printer

logger = logging.getLogger(__name__)

_BATCH = 500
_MAX_GROUPS = 3000
_UPDATED_FIELDS = [
    f.name for f in Computer._meta.concrete_fields if f.name not in ("id", "name_key")
]


class Planned(NamedTuple):
    """What a plan says of one printer."""

    is_offer: bool = False
    build: str = ""
    model: str = ""


class PcReport(NamedTuple):
    check_in: CheckIn
    key_id: int
    planned: dict[str, Planned]  # By the printer's UUID.
    next_key_id: int | None

    @classmethod
    def of(cls, check_in: CheckIn, plan: Json, key_id: int, next_key_id: int | None = None) -> Self:
        planned = {
            each["Id"]: Planned(
                each.get("IsOffer", False), each.get("Driver", ""), each.get("Model", "")
            )
            for each in plan["Printers"]
        }
        return cls(check_in, key_id, planned, next_key_id)

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()


def write(reports: Collection[PcReport]) -> None:
    listed = sorted(reports, key=lambda each: each.check_in.name_key)
    for at in range(0, len(listed), _BATCH):
        _write({each.check_in.name_key: each for each in listed[at : at + _BATCH]})


@transaction.atomic
def _write(reports: dict[str, PcReport]) -> None:
    known = Computer.objects.filter(name_key__in=reports)
    # Another web process may be writing reports of the same PCs. Both lock the rows in the
    # model's order, by name, so they cannot deadlock.
    digests = dict(known.select_for_update().values_list("name_key", "report_digest"))
    known.update(seen_at=timezone.now())
    changed = {key: each for key, each in reports.items() if digests.get(key) != each.digest}
    if unknown := sorted(changed.keys() - digests.keys()):
        room = max(Computer.KEPT - Computer.objects.count(), 0)
        for key in unknown[room:]:
            logger.warning("The check-in of %r was not stored: the list of computers is full.", key)
            del changed[key]
    if not changed:
        return
    printers = {str(uuid): pk for uuid, pk in Printer.objects.order_by().values_list("uuid", "pk")}
    computers = Computer.objects.bulk_create(
        (_computer(each, printers) for each in changed.values()),
        update_conflicts=True,
        unique_fields=["name_key"],
        update_fields=_UPDATED_FIELDS,
    )
    former = Installation.objects.filter(computer__in=computers)
    rows = former.values_list("computer", "printer", "build", "driver_name")
    former_names = {row[:3]: row[3] for row in rows}
    former.delete()
    Installation.objects.bulk_create(
        _installation(
            computer,
            printers[uuid],
            report.planned.get(uuid, Planned()),
            report.check_in.printers.get(uuid, Reported()),
            former_names,
        )
        for computer, report in zip(computers, changed.values(), strict=True)
        for uuid in (report.planned.keys() | report.check_in.printers.keys()) & printers.keys()
    )


def _installation(
    computer: Computer,
    printer_id: int,
    planned: Planned,
    reported: Reported,
    former_names: dict[tuple[int, int, str], str],
) -> Installation:
    """Return the row for one printer. A PC reports its driver's build, but not the model."""
    name = former_names.get((computer.pk, printer_id, reported.build), "")
    if reported.is_done and reported.build == planned.build:
        name = planned.model
    return Installation(
        computer=computer,
        printer_id=printer_id,
        is_offer=planned.is_offer,
        driver_name=name,
        **reported._asdict(),
    )


def _computer(report: PcReport, known_printers: Collection[str]) -> Computer:
    sent = report.check_in
    groups = dict.fromkeys([*sent.pc.groups, *(g for user in sent.users for g in user.groups)])
    # If there are too many groups, names (DOMAIN\name) are kept in preference to SIDs.
    kept = sorted(groups, key=lambda each: "\\" not in each)[:_MAX_GROUPS]
    indexes = {group: at for at, group in enumerate(kept)}

    def indexes_of(own: tuple[str, ...]) -> list[int]:
        return [indexes[each] for each in own if each in indexes]

    user_errors = [f"{''.join(user.groups[:1])}: {user.error}" for user in sent.users if user.error]
    # A deleted printer has no `Installation` to hold its error, such as that it is not removed yet.
    of_deleted = [each.error for key, each in sent.printers.items() if key not in known_printers]
    return Computer(
        name_key=sent.name_key,
        name=sent.pc.name,
        domain=sent.domain,
        address=sent.pc.address,
        dn=sent.pc.dn,
        architecture=sent.architecture,
        agent_version=sent.agent_version,
        agent_generation=sent.generation,
        check_result=sent.check._asdict() if sent.check else {},
        key_id=report.key_id,
        next_key_id=report.next_key_id,
        is_protected=sent.is_protected,
        groups=kept,
        memberships={
            "own": indexes_of(sent.pc.groups),
            "users": [[user.sid, indexes_of(user.groups)] for user in sent.users],
            "is_cut": len(kept) < len(groups),
        },
        entra_device_id=sent.pc.entra_device_id,
        is_entra_only=sent.is_entra_only,
        errors=list(filter(None, [sent.problem, *user_errors, *of_deleted, sent.trouble])),
        has_errors=bool(sent.problem or user_errors)
        or any(each.error for each in sent.printers.values()),
        report_digest=report.digest,
        seen_at=timezone.now(),
    )


def tidy() -> None:
    """Delete the computers that have not checked in for `Computer.KEPT_FOR`."""
    Computer.objects.filter(seen_at__lt=timezone.now() - Computer.KEPT_FOR).delete()
