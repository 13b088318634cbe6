"""The one answer to "Is this PC up to date?", for the list of computers and a printer's rollout."""

from datetime import timedelta
from typing import Any

from django.db import models
from django.db.models import Case, Exists, Max, OuterRef, Q, QuerySet, Value, When
from django.db.models.functions import Concat
from django.utils import timezone

from drivers.models.build import BUILDS
from printers.models import Assignment, Computer, Installation, WebPnp
from printers.models.computer import ClassReason
from printers.people import entra_graph
from printers.protocol.windows.targets import Kind

SILENT_AFTER = timedelta(days=7)  # A PC that is on checks in every hour.


class PcStanding(models.TextChoices):
    """How up to date a PC is. If several of these apply, the first one counts."""

    LOCKED_OUT = "locked_out", "Locked out"
    SILENT = "silent", "Not heard from"
    FAILED = "failed", "Errors"
    WAITING = "waiting", "Installing"
    OLDER = "older", "Other driver version"
    UNASKED = "unasked", "Yet to check in"
    CURRENT = "current", "Up to date"

    @property
    def tone(self) -> str:
        if self in (PcStanding.LOCKED_OUT, PcStanding.FAILED):
            return "bad"
        if self in (PcStanding.SILENT, PcStanding.OLDER):
            return "warning"
        return "good" if self == PcStanding.CURRENT else "neutral"

    @property
    def advice(self) -> str:
        return {
            PcStanding.LOCKED_OUT: "This PC's agent key is revoked. Deploy a new agent installer.",
            PcStanding.SILENT: "This PC has not checked in for a week, so it may be out of date.",
            PcStanding.OLDER: "A printer's driver has changed since this PC last checked in.",
            PcStanding.UNASKED: "This PC's printers may have changed since it last checked in.",
        }.get(self, "")


def standing_on(installations: QuerySet[Installation]) -> Any:
    """Annotate each installation with the `standing` of that one printer on that PC."""
    build_key = Concat(Value(f"{BUILDS}/"), OuterRef("build"), Value(".cab"))
    is_live = Exists(WebPnp.objects.live().filter(printer=OuterRef("printer"), build_key=build_key))
    # Windows keeps one version of a model. So a PC that also has a printer with a later upload of
    # that model, as in a trial, rightly has the later upload for both.
    is_not_later = WebPnp.objects.live().filter(
        printer=OuterRef(OuterRef("printer")),
        architecture=OuterRef("architecture"),
        upload__gte=OuterRef("upload"),
    )
    follows_trial = Exists(
        WebPnp.objects.live().filter(
            ~Exists(is_not_later),
            printer__driver=OuterRef("printer__driver"),
            printer__installations__computer=OuterRef("computer"),
            build_key=build_key,
        )
    )
    return installations.annotate(
        standing=_first_of(
            *_out_of_contact("computer__"),
            (~Q(error=""), PcStanding.FAILED),
            (Q(is_done=False), PcStanding.WAITING),
            (
                Q(class_reason=ClassReason.DRIVERLESS, printer__driver__isnull=False),
                PcStanding.OLDER,
            ),
            (~Q(class_reason=""), PcStanding.CURRENT),
            (~is_live & ~follows_trial, PcStanding.OLDER),
        )
    )


def with_standing(computers: QuerySet[Computer]) -> Any:
    """Annotate each computer with its `standing`: the worst of its own and its printers'."""
    own = standing_on(Installation.objects.filter(computer=OuterRef("pk")))
    changed_at = Assignment.objects.aggregate(at=Max("changed_at"))["at"]
    is_unasked = Q(report_digest=Computer.OUTDATED)
    if changed_at:
        is_unasked |= Q(seen_at__lt=changed_at)
    return computers.annotate(
        standing=_first_of(
            *_out_of_contact(""),
            (Q(has_errors=True), PcStanding.FAILED),
            (Exists(own.filter(standing=PcStanding.WAITING)), PcStanding.WAITING),
            (Exists(own.filter(standing=PcStanding.OLDER)), PcStanding.OLDER),
            (is_unasked, PcStanding.UNASKED),
        )
    )


def _out_of_contact(path: str) -> list[tuple[Q, PcStanding]]:
    return [
        (Q((f"{path}key__is_revoked", True)), PcStanding.LOCKED_OUT),
        (Q((f"{path}seen_at__lt", timezone.now() - SILENT_AFTER)), PcStanding.SILENT),
    ]


def _first_of(*rules: tuple[Any, PcStanding]) -> Case:
    cases = (When(condition, then=Value(standing.value)) for condition, standing in rules)
    return Case(*cases, default=Value(PcStanding.CURRENT.value))


def out_of_reach() -> QuerySet[Computer]:
    """Return the PCs that are joined only to Entra ID, if some printer cannot reach them.

    That is a printer that is assigned to an Active Directory group or organizational unit, but
    neither to everyone nor to an Entra group.
    """
    reaching = [Kind.EVERYONE, Kind.ENTRA] if entra_graph.is_set_up() else [Kind.EVERYONE]
    reached = Assignment.objects.filter(kind__in=reaching).values("printer")
    by_directory = Assignment.objects.filter(kind__in=[Kind.GROUP, Kind.OU])
    is_missed = by_directory.exclude(printer__in=reached).exists()
    return Computer.objects.filter(is_entra_only=True) if is_missed else Computer.objects.none()
