"""A printer's build state, and every change of it.

               begin               succeed
    QUEUED ───────────► BUILDING ───────────► READY
      ▲                    │ fail               ▲
      │                    ▼                    │ succeed, on a retry
      │ request          FAILED ────────────────┘
      │
    any state

`request` gives the row a new build token. A build reads the token before all else, and may end
only while the row still has it. So a build that an edit has overtaken changes nothing, and the
edit's own build follows. A build whose worker died stays BUILDING, which is still due.

`built_for` names the servers' settings that a READY printer was built for. Every change here also
gives the row a new revision, by which the web processes notice it.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from printers.models import BuildState, Printer
from printers.models.printer import PrinterQuerySet, new_token

_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=15)
_LONGEST_WAIT = timedelta(minutes=5)
_UNFINISHED = Q(build_state__in=[BuildState.QUEUED, BuildState.BUILDING])


def request(printers: PrinterQuerySet) -> int:
    return printers.update(
        build_state=BuildState.QUEUED,
        build_token=new_token(),
        build_requested_at=timezone.now(),
        build_failures=0,
        build_retry_at=None,
    )


def settle_driverless(printers: PrinterQuerySet) -> None:
    """A printer without a driver has nothing to build. A build under way is overtaken."""
    printers.update(
        build_state=BuildState.READY,
        build_token=new_token(),
        build_requested_at=timezone.now(),
        build_error="",
        build_failures=0,
        build_retry_at=None,
        vendor_ppd=None,
        ppd_traits={},
    )


def begin(printers: PrinterQuerySet) -> None:
    printers.filter(build_state=BuildState.QUEUED).update(build_state=BuildState.BUILDING)


def succeed(printers: Sequence[Printer], built_for: str) -> list[Printer]:
    """Returns those that were not overtaken. Their rows stay locked until the transaction ends."""
    current = _not_overtaken(printers)
    _rows(current).update(
        build_state=BuildState.READY,
        build_error="",
        build_failures=0,
        build_retry_at=None,
        built_for=built_for,
    )
    return current


@transaction.atomic(savepoint=False)
def fail(printers: Sequence[Printer], message: str) -> list[Printer]:
    """Returns those that were not overtaken. Each failure doubles the wait before the next try."""
    current, by_failures = _not_overtaken(printers), defaultdict(list)
    for printer in current:
        by_failures[printer.build_failures].append(printer)
    for failures, alike in by_failures.items():
        delay = min(_FIRST_RETRY * 2 ** min(failures, 20), _LONGEST_RETRY)
        _rows(alike).update(
            build_state=BuildState.FAILED,
            build_error=message,
            build_failures=failures + 1,
            build_retry_at=timezone.now() + delay,
        )
    return current


def abandon(printer: Printer) -> None:
    """Before a deletion: a build that is going live either ends first, or is overtaken."""
    _rows([printer]).update(build_token=0)


def is_settled(printer: Printer, built_for: str) -> bool:
    return printer.build_state == BuildState.READY and printer.built_for == built_for


def ready() -> PrinterQuerySet:
    return Printer.objects.filter(build_state=BuildState.READY, driver__isnull=False)


def failed() -> PrinterQuerySet:
    return Printer.objects.filter(build_state=BuildState.FAILED)


def outdated(built_for: str) -> PrinterQuerySet:
    return ready().exclude(built_for=built_for)


def due() -> PrinterQuerySet:
    retries = Q(build_state=BuildState.FAILED, build_retry_at__lte=timezone.now())
    return Printer.objects.filter(_UNFINISHED | retries)


def overdue() -> PrinterQuerySet:
    """So long in the queue that no worker seems to run."""
    long_ago = timezone.now() - _LONGEST_WAIT
    return Printer.objects.filter(build_state=BuildState.QUEUED, build_requested_at__lt=long_ago)


def _not_overtaken(printers: Sequence[Printer]) -> list[Printer]:
    rows = _rows(printers)
    rows.lock()
    tokens = dict(rows.values_list("pk", "build_token"))
    return [printer for printer in printers if tokens.get(printer.pk) == printer.build_token]


def _rows(printers: Sequence[Printer]) -> PrinterQuerySet:
    return Printer.objects.filter(pk__in=[printer.pk for printer in printers])
