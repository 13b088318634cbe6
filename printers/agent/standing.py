"""The one answer to "Is this PC up to date?", for every page, the API and the metrics."""

from collections import Counter
from datetime import timedelta
from typing import Any, NamedTuple

from django.db import models
from django.db.models import Case, Count, Exists, F, Max, OuterRef, Q, QuerySet, Value, When
from django.db.models.functions import Concat
from django.utils import timezone

from drivers.archives.windows import NEWEST_WINDOWS
from drivers.models.build import BUILDS
from printers.models import (
    AgentKey,
    Assignment,
    BuildState,
    Computer,
    Installation,
    Printer,
    WebPnp,
)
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
            PcStanding.UNASKED: "This PC's printers or key may have changed since its check-in.",
        }.get(self, "")


# Each condition with the standing that it gives. A standing may have several conditions.
_Findings = list[tuple[Any, PcStanding]]


def with_standing(computers: QuerySet[Computer]) -> Any:
    """Annotate each computer with its `standing`: the worst of its own and its printers'."""
    own = Installation.objects.filter(computer=OuterRef("pk"))
    return computers.annotate(
        standing=_worst_of(
            [
                *_about_contact(""),
                (Q(has_errors=True) | Q(check_result__has_passed=False), PcStanding.FAILED),
                *((Exists(own.filter(when)), standing) for when, standing in _about_printer()),
            ]
        )
    )


def standing_on(installations: QuerySet[Installation]) -> Any:
    """Annotate each installation with the `standing` of that one printer on that PC."""
    return installations.annotate(
        standing=_worst_of([*_about_contact("computer__"), *_about_printer()])
    )


def count_by_standing(computers: QuerySet[Computer]) -> Counter[str]:
    return Counter(with_standing(computers.order_by()).values_list("standing", flat=True))


def _worst_of(findings: _Findings) -> Case:
    ranked = sorted(findings, key=lambda each: list(PcStanding).index(each[1]))
    cases = (When(condition, then=Value(standing.value)) for condition, standing in ranked)
    return Case(*cases, default=Value(PcStanding.CURRENT.value))


def _about_contact(path: str) -> _Findings:
    """Return the reasons to doubt a PC's last report. `path` leads from a row to its computer."""

    def pc(**conditions: Any) -> Q:
        return Q(**{path + name: value for name, value in conditions.items()})

    is_revoked = pc(key__is_revoked=True)
    has_no_other_key = pc(next_key=None) | pc(next_key__is_revoked=True)
    # A PC that was sent a newer key proves that the key arrived only by checking in with it.
    is_unasked = is_revoked | pc(report_digest=Computer.OUTDATED)
    if changed_at := Assignment.objects.aggregate(at=Max("changed_at"))["at"]:
        is_unasked |= pc(seen_at__lt=changed_at)
    return [
        (is_revoked & has_no_other_key, PcStanding.LOCKED_OUT),
        (pc(seen_at__lt=timezone.now() - SILENT_AFTER), PcStanding.SILENT),
        (is_unasked, PcStanding.UNASKED),
    ]


def _about_printer() -> _Findings:
    """Return what can be wrong with one installation."""
    live = WebPnp.objects.live()
    own = live.filter(printer=OuterRef("printer"))
    build_key = Concat(Value(f"{BUILDS}/"), OuterRef("build"), Value(".cab"))
    # Windows keeps one version of a model. So a PC that also has a printer with a later upload of
    # that model, as in a trial, rightly has the later upload for both.
    is_not_later = live.filter(
        printer=OuterRef(OuterRef("printer")),
        architecture=OuterRef("architecture"),
        upload__gte=OuterRef("upload"),
    )
    of_trial = live.filter(
        ~Exists(is_not_later),
        printer__driver=OuterRef("printer__driver"),
        printer__installations__computer=OuterRef("computer"),
        build_key=build_key,
    )
    has_other_build = ~Exists(own.filter(build_key=build_key)) & ~Exists(of_trial)
    # The models of one INF share a build, so the build alone does not tell them apart.
    # An INF may spell a model otherwise than the driver's name, so the prepared downloads decide.
    of_model = own.filter(model_name=OuterRef("driver_name"), printer__build_state=BuildState.READY)
    is_named_alike = Q(driver_name="") | Q(driver_name__iexact=F("printer__driver__name"))
    has_other_model = ~is_named_alike & ~Exists(of_model)
    for_its_processor = own.filter(
        architecture=OuterRef("computer__architecture"), windows__icontains=str(NEWEST_WINDOWS)
    )
    is_driverless = Q(printer__driver=None)
    has_other_driver = (
        (Q(class_reason="") & (is_driverless | has_other_model | has_other_build))
        | (Q(class_reason=ClassReason.DRIVERLESS) & ~is_driverless)
        | (Q(class_reason=ClassReason.PROCESSOR) & Exists(for_its_processor))
    )
    return [
        (~Q(error=""), PcStanding.FAILED),
        (Q(is_done=False), PcStanding.WAITING),
        (has_other_driver, PcStanding.OLDER),
    ]


class Rollout(NamedTuple):
    """How the PCs that have one printer stand, and their most common errors with that printer."""

    counts: list[tuple[PcStanding, int]]  # The best standing first.
    unheard: int  # Other PCs, which have not checked in since the printer's assignments changed.
    errors: list[Any]


def rollout(printer: Printer) -> Rollout:
    holders = printer.installations.values("computer")
    counts = count_by_standing(Computer.objects.filter(pk__in=holders))
    changed = printer.assignments.aggregate(at=Max("changed_at"))["at"]
    others = Computer.objects.exclude(pk__in=holders)
    errors = printer.installations.exclude(error="").values("error").annotate(count=Count("pk"))
    return Rollout(
        counts=[(each, counts[each]) for each in reversed(PcStanding) if counts[each]],
        unheard=others.filter(seen_at__lt=changed).count() if changed else 0,
        errors=list(errors.order_by("-count")[:5]),
    )


def depending_on(key: AgentKey) -> QuerySet[Computer]:
    """Return the PCs that are locked out if this key is revoked."""
    last_used = Q(key=key) & (Q(next_key=None) | Q(next_key__is_revoked=True))
    return Computer.objects.filter(last_used | Q(next_key=key, key__is_revoked=True))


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
