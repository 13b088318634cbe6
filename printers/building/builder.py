"""Builds one driver's printers. The task and build_webpnp both run this."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from typing import NamedTuple

from django.db import OperationalError, transaction
from django.utils import timezone

from drivers.builds import Compressor, SizeOf
from drivers.formats.errors import PackageError
from drivers.locks import lock
from drivers.models import Driver
from drivers.storage import StorageError
from printers.building.plan import Planned, Variant, environment_digest, plan, variants_of
from printers.models import BuildState, Printer, WebPnp
from printers.models.printer import PrinterQuerySet
from printers.protocol.errors import FormatError

logger = logging.getLogger(__name__)

# Builds share this lock and clean-up takes it alone, so nothing is swept while being reused.
STORAGE_LOCK = "storage"
# Printers go live in batches: a commit waits for the disk, behind all that was just copied.
_BATCH = 50
_COPIES_AT_ONCE = 4
_FIRST_RETRY, _LONGEST_RETRY = timedelta(seconds=5), timedelta(minutes=15)


class Result(NamedTuple):
    printer: Printer
    written: int
    error: str = ""


def driver_lock_name(driver_id: int) -> str:
    return f"driver-{driver_id}"


def build_driver(
    driver_id: int,
    printers: PrinterQuerySet,
    size_of: SizeOf,
    report: Callable[[list[Result]], None] = lambda results: None,
) -> None:
    with lock(driver_lock_name(driver_id)), lock(STORAGE_LOCK, shared=True):
        printers = printers.filter(driver=driver_id)
        printers.filter(build_state=BuildState.QUEUED).change(build_state=BuildState.BUILDING)
        # Each row's token is read before all else, so any later change is bound to outdate it.
        waiting = list(printers.order_by("pk").prefetch_related("registry_values", "profile"))
        try:
            variants = _variants(driver_id, size_of) if waiting else []
            if waiting and not variants:
                return report(_withdraw(waiting))
            while waiting:
                report(_build_batch(waiting[:_BATCH], variants, size_of))
                del waiting[:_BATCH]
        except OperationalError:
            raise
        except Exception as error:
            # Storage that fails one printer would fail them all, each after its timeouts.
            report(_record_failure(waiting, error))


def _variants(driver_id: int, size_of: SizeOf) -> list[Variant]:
    with Compressor(size_of) as compressor:
        return list(variants_of(Driver.objects.get(pk=driver_id), compressor))


@transaction.atomic
def _withdraw(printers: list[Printer]) -> list[Result]:
    """Unlike after a fault, what was built before is no longer what staff want served."""
    error = PackageError("No published version of this driver can be served. See its findings.")
    results = _record_failure(printers, error)
    for printer in printers:
        WebPnp.objects.live().filter(printer__in=_unchanged(printer)).update(
            retired_at=timezone.now()
        )
    return results


def _build_batch(printers: list[Printer], variants: list[Variant], size_of: SizeOf) -> list[Result]:
    def store(planned: list[Planned]) -> int:
        unique = {each.package.key: each for each in planned}
        absent = [each for key, each in unique.items() if size_of(key) != each.package.size]
        for package, head, variant in absent:
            variant.compose(package.key, head)
        return len(absent)

    plans, failed = {}, []
    for printer in printers:
        try:
            plans[printer] = list(plan(printer, variants))
        except FormatError as error:
            failed += _record_failure([printer], error)
    with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
        written = list(pool.map(store, plans.values()))
    with transaction.atomic():
        for printer, planned in plans.items():
            _go_live(printer, [each.package for each in planned])
    return failed + [Result(*pair) for pair in zip(plans, written, strict=True)]


def _go_live(printer: Printer, packages: list[WebPnp]) -> None:
    """Switch clients to all of a printer's new files at once."""
    wanted = {_identity(package): package for package in packages}
    live, built_for = WebPnp.objects.live().filter(printer=printer), environment_digest()
    is_settled = printer.build_state == BuildState.READY and printer.built_for == built_for
    if is_settled and set(map(_identity, live)) == wanted.keys():
        return
    if not _unchanged(printer).change(
        build_state=BuildState.READY,
        build_error="",
        build_failures=0,
        build_retry_at=None,
        built_for=built_for,
    ):
        return  # Edited or deleted meanwhile. An edit has queued its own build.
    stale = [each.pk for each in live.all() if not wanted.pop(_identity(each), None)]
    WebPnp.objects.filter(pk__in=stale).update(retired_at=timezone.now())
    WebPnp.objects.bulk_create(wanted.values())


def _identity(package: WebPnp) -> tuple[str, ...]:
    return package.digest, package.base_url, package.architecture, *package.windows


def _unchanged(printer: Printer) -> PrinterQuerySet:
    return Printer.objects.filter(pk=printer.pk, build_token=printer.build_token)


@transaction.atomic
def _record_failure(printers: list[Printer], error: Exception) -> list[Result]:
    expected = isinstance(error, PackageError | StorageError | FormatError | OSError)
    message = str(error) if expected else f"Unexpected {error!r}. See the server's log."
    logger.warning("Build of %s failed: %s", printers[0], message, exc_info=not expected)
    for printer in printers:
        delay = min(_FIRST_RETRY * 2 ** min(printer.build_failures, 20), _LONGEST_RETRY)
        _unchanged(printer).change(
            build_state=BuildState.FAILED,
            build_error=message,
            build_failures=printer.build_failures + 1,
            build_retry_at=timezone.now() + delay,
        )
    return [Result(printer, 0, message) for printer in printers]
