"""Builds one driver's printers. The task and build_webpnp both run this."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import NamedTuple

from django.db import OperationalError, transaction
from django.db.models import QuerySet
from django.utils import timezone

from drivers.builds import Compressor, SizeOf
from drivers.formats.errors import PackageError
from drivers.locks import lock
from drivers.models import Driver
from drivers.storage import StorageError
from printers.building.plan import Variant, environment_digest, plan, variants_of
from printers.models import BuildState, Printer, WebPnp
from printers.models.printer import PrinterQuerySet
from printers.protocol.errors import FormatError

logger = logging.getLogger(__name__)

# Builds share this lock and clean-up takes it alone, so nothing is swept while being reused.
STORAGE_LOCK = "storage"
_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=15)


class Result(NamedTuple):
    printer: Printer
    written: int
    error: str = ""


def driver_lock_name(driver_id: int) -> str:
    return f"driver-{driver_id}"


def build_driver(
    driver_id: int,
    printers: QuerySet[Printer],
    size_of: SizeOf,
    report: Callable[[Result], None] = lambda result: None,
) -> None:
    with lock(driver_lock_name(driver_id)), lock(STORAGE_LOCK, shared=True):
        printers = printers.filter(driver=driver_id)
        printers.filter(build_state=BuildState.QUEUED).update(build_state=BuildState.BUILDING)
        # Tokens are read before all else, so any later change is bound to invalidate them.
        tokens = dict(printers.values_list("pk", "build_token"))
        loaded = printers.prefetch_related("registry_values", "profile")
        waiting = [each for each in loaded if tokens.get(each.pk) == each.build_token]
        if not waiting:
            return
        with _failing(waiting, report):
            with Compressor(size_of) as compressor:
                variants = list(variants_of(Driver.objects.get(pk=driver_id), compressor))
            if not variants:
                raise PackageError(
                    "No published version of this driver can be served. See its package's findings."
                )
            while waiting:
                # Storage that fails one printer would fail them all, each after its timeouts.
                with _failing(waiting[:1], report, unless=StorageError):
                    report(Result(waiting[0], _build_printer(waiting[0], variants, size_of)))
                del waiting[0]


def _build_printer(printer: Printer, variants: list[Variant], size_of: SizeOf) -> int:
    planned = list(plan(printer, variants))
    unique = {each.package.key: each for each in planned}
    absent = [each for key, each in unique.items() if size_of(key) != each.package.size]
    for package, head, variant in absent:
        variant.compose(package.key, head)
    _go_live(printer, [each.package for each in planned])
    return len(absent)


def _go_live(printer: Printer, packages: list[WebPnp]) -> None:
    """Switch clients to all of a printer's new files at once."""
    wanted = {_identity(package): package for package in packages}
    live = WebPnp.objects.live().filter(printer=printer)
    is_settled = (printer.build_state, printer.built_for) == (
        BuildState.READY,
        environment_digest(),
    )
    if is_settled and set(map(_identity, live)) == wanted.keys():
        return
    with transaction.atomic():
        if not _unchanged(printer).change(
            build_state=BuildState.READY,
            build_error="",
            build_failures=0,
            build_retry_at=None,
            built_for=environment_digest(),
        ):
            return  # Edited or deleted meanwhile. An edit has queued its own build.
        stale = [each.pk for each in live.all() if not wanted.pop(_identity(each), None)]
        WebPnp.objects.filter(pk__in=stale).update(retired_at=timezone.now())
        WebPnp.objects.bulk_create(wanted.values())


def _identity(package: WebPnp) -> tuple[str, ...]:
    return package.digest, package.base_url, package.architecture, *package.windows


def _unchanged(printer: Printer) -> PrinterQuerySet:
    return Printer.objects.filter(pk=printer.pk, build_token=printer.build_token)


@contextmanager
def _failing(
    printers: list[Printer],
    report: Callable[[Result], None],
    unless: type[Exception] = OperationalError,
) -> Iterator[None]:
    """Record a failure on the printers. Their last good files stay live."""
    try:
        yield
    except (unless, OperationalError):
        raise
    except Exception as error:
        expected = isinstance(error, PackageError | StorageError | FormatError | OSError)
        message = str(error) if expected else f"Unexpected {error!r}. See the server's log."
        logger.warning("Build of %s failed: %s", printers[0], message, exc_info=not expected)
        with transaction.atomic():
            for printer in printers:
                delay = min(_FIRST_RETRY * 2 ** min(printer.build_failures, 20), _LONGEST_RETRY)
                _unchanged(printer).change(
                    build_state=BuildState.FAILED,
                    build_error=message,
                    build_failures=printer.build_failures + 1,
                    build_retry_at=timezone.now() + delay,
                )
        for printer in printers:
            report(Result(printer, 0, message))
