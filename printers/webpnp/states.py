"""A printer's build state, and every change of it.

               begin               succeed
    QUEUED ───────────► BUILDING ───────────► READY
      ▲                    │ fail               ▲
      │                    ▼                    │ succeed, on a retry
      │ request          FAILED ────────────────┘
      │
    any state

`request` gives the printer's row a new build token. A build reads the token first, and may record
its result only while the row still has that token. If staff edit the printer meanwhile, the build
is "overtaken": it changes nothing, and the build that the edit requested follows. If a worker dies,
its printers stay BUILDING, and `due` returns them to be built again.

`built_for` is a digest of the server settings that a READY printer was built for. Every change
here also gives the row a new revision, by which the web processes notice the change.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import timedelta

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from printers.models import BuildState, Printer
from printers.models.printer_queryset import PrinterQuerySet, new_token

_FIRST_RETRY = timedelta(seconds=5)
_LONGEST_RETRY = timedelta(minutes=15)
_OVERDUE_AFTER = timedelta(minutes=5)
_UNFINISHED = Q(build_state__in=[BuildState.QUEUED, BuildState.BUILDING])


def request(printers: PrinterQuerySet) -> int:
    """Mark printers as QUEUED, overtaking any build under way. Return their number."""
    return printers.update(
        build_state=BuildState.QUEUED,
        build_token=new_token(),
        build_requested_at=timezone.now(),
        build_failures=0,
        build_retry_at=None,
    )


def settle_driverless(printers: PrinterQuerySet) -> None:
    """Mark printers without a driver as READY, overtaking any build under way."""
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
    """Mark the printers that were not overtaken as READY, and return them.

    Their rows stay locked until the transaction ends.
    """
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
    """Mark the printers that were not overtaken as FAILED, and return them.

    Each failure doubles the wait before the next attempt, up to a limit.
    """
    current = _not_overtaken(printers)
    by_failures = defaultdict(list)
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
    """Overtake any build of a printer that is about to be deleted.

    A worker that has already locked the row finishes first. Any other finds the token changed.
    """
    _rows([printer]).update(build_token=0)


def is_settled(printer: Printer, built_for: str) -> bool:
    """Return whether the printer is READY for these server settings."""
    return printer.build_state == BuildState.READY and printer.built_for == built_for


def ready() -> PrinterQuerySet:
    return Printer.objects.filter(build_state=BuildState.READY, driver__isnull=False)


def failed() -> PrinterQuerySet:
    return Printer.objects.filter(build_state=BuildState.FAILED)


def outdated(built_for: str) -> PrinterQuerySet:
    """Return the READY printers that were built for other server settings."""
    return ready().exclude(built_for=built_for)


def due() -> PrinterQuerySet:
    """Return the printers to build now: unfinished ones, and failed ones whose retry is due."""
    retries = Q(build_state=BuildState.FAILED, build_retry_at__lte=timezone.now())
    return Printer.objects.filter(_UNFINISHED | retries)


def overdue() -> PrinterQuerySet:
    """Return the printers that have been QUEUED for so long that no worker seems to be running."""
    long_ago = timezone.now() - _OVERDUE_AFTER
    return Printer.objects.filter(build_state=BuildState.QUEUED, build_requested_at__lt=long_ago)


def _not_overtaken(printers: Sequence[Printer]) -> list[Printer]:
    """Lock the printers' rows, and return the printers whose build token is unchanged."""
    rows = _rows(printers)
    rows.lock()
    tokens = dict(rows.values_list("pk", "build_token"))
    return [printer for printer in printers if tokens.get(printer.pk) == printer.build_token]


def _rows(printers: Sequence[Printer]) -> PrinterQuerySet:
    return Printer.objects.filter(pk__in=[printer.pk for printer in printers])
