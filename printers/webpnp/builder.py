"""Builds the .webpnp files of one driver's printers, for the worker and for `build_webpnp`."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from typing import NamedTuple

from django.db import OperationalError, transaction
from django.db.models import Prefetch
from django.utils import timezone

from drivers.archives.errors import PackageError
from drivers.builds import Compressor, SizeOf
from drivers.locks import lock
from drivers.models import Driver
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.driverless import vendor_ppds
from printers.driverless.setup import media_traits
from printers.models import Printer, WebPnp
from printers.models.printer_queryset import PrinterQuerySet, with_profiles
from printers.protocol.errors import FormatError
from printers.runtime.database import insert_rows
from printers.webpnp import servers, states, trials
from printers.webpnp.plan import Planned, Variant, plan, variants_of

logger = logging.getLogger(__name__)

# Builds take this lock shared and the clean-up takes it exclusively, so the clean-up never removes
# an object that a build is about to reuse.
STORAGE_LOCK = "storage"
# Printers go live in batches, because a commit is slow. Whole files take longer to write than
# heads, so their batches are smaller.
_BATCH_OF_WHOLES = 50
_BATCH_OF_HEADS = 250
_COLUMNS = [field.attname for field in WebPnp._meta.concrete_fields if not field.primary_key]


class Result(NamedTuple):
    """The outcome of one printer's build: how many files were written, or the error."""

    printer: Printer
    written: int
    error: str = ""


class _Live(NamedTuple):
    """The fields that tell a live WebPnp from its successor.

    Loading thousands of whole model instances would be slow.
    """

    pk: int
    digest: str
    is_whole: bool
    upload_id: int | None
    base_url: str
    architecture: str
    windows: list[str]


def driver_lock_name(driver_id: int) -> str:
    return f"driver-{driver_id}"


def build_driver(
    driver_id: int,
    printers: PrinterQuerySet,
    size_of: SizeOf,
    report: Callable[[list[Result]], None] = lambda results: None,
) -> None:
    """Build those of `printers` that have this driver, and call `report` after each batch."""
    servers.require_same_storage()
    with lock(driver_lock_name(driver_id)), lock(STORAGE_LOCK, shared=True):
        printers = printers.filter(driver=driver_id)
        states.begin(printers)
        # Read the printers, with their build tokens, before any other input. If staff then change
        # an input, the token changes too, and this build's result is discarded.
        values = Prefetch("registry_values", to_attr="listed_values")
        rows: list[Printer] = with_profiles(printers.order_by("pk").prefetch_related(values))
        target = servers.target()
        tried = trials.by_printer(driver_id)
        alike = defaultdict(list)
        for printer in rows:
            alike[tried[printer.pk]].append(printer)
        for trying, waiting in alike.items():
            for results in _build_alike(waiting, trying, target, size_of):
                report(results)


def _build_alike(
    waiting: list[Printer], trying: frozenset[int], target: servers.BuildTarget, size_of: SizeOf
) -> Iterator[list[Result]]:
    """Build printers that share a driver and the same trials. Yield each batch's results."""
    batch = _BATCH_OF_WHOLES if target.has_direct_urls else _BATCH_OF_HEADS
    try:
        with Compressor(size_of) as compressor:
            driver = Driver.objects.get(pk=waiting[0].driver_id or 0)
            variants = list(variants_of(driver, compressor, trying))
        _update_vendor_ppd(waiting, variants)
        if not variants:
            yield _withdraw(waiting)
        while variants and waiting:
            yield _build_batch(waiting[:batch], variants, target, size_of)
            del waiting[:batch]
    except OperationalError:
        raise
    except Exception as error:
        # Fail all the remaining printers now. A storage error would hit each of them too, and each
        # would first wait for its timeouts.
        yield _record_failure(waiting, error)


def _update_vendor_ppd(printers: list[Printer], variants: list[Variant]) -> None:
    """Give each PostScript printer the PPD of the driver version that its PCs get."""
    is_wanted = any(printer.language == "postscript" for printer in printers)
    found = vendor_ppds.ppd_for(each.version for each in variants) if is_wanted else None
    ppd = vendor_ppds.load_ppd(found)
    traits: dict[str, object] = {"color": ppd.is_color, "duplex": bool(ppd.sides)} if found else {}
    traits |= media_traits(list(ppd.papers), list(ppd.trays))
    wanted = found and found.pk, traits
    if changed := [p.pk for p in printers if (p.vendor_ppd_id, p.ppd_traits) != wanted]:
        rows = Printer.objects.filter(pk__in=changed, driver=printers[0].driver_id)
        rows.update(vendor_ppd=found, ppd_traits=traits)


@transaction.atomic
def _withdraw(printers: list[Printer]) -> list[Result]:
    """Fail printers whose driver has no usable published version, and retire their files.

    After other failures the old files stay live. Here, staff do not want clients to get them.
    """
    message = (
        "No published version of this driver can be installed. Open the driver's page to see why."
    )
    logger.warning("Preparing the driver download of %s failed: %s", printers[0], message)
    live = WebPnp.objects.live().filter(printer__in=states.fail(printers, message))
    live.update(retired_at=timezone.now())
    return [Result(printer, 0, message) for printer in printers]


def _build_batch(
    printers: list[Printer], variants: list[Variant], target: servers.BuildTarget, size_of: SizeOf
) -> list[Result]:
    """Store the files of a batch of printers, and then switch clients to them."""
    live = defaultdict(list)
    rows = WebPnp.objects.live().filter(printer__in=[printer.pk for printer in printers])
    for printer_id, *row in rows.values_list("printer", *_Live._fields):
        live[printer_id].append(_Live(*row))
    plans, failed = {}, []
    for printer in printers:
        try:
            plans[printer] = list(plan(printer, variants, target.base_urls))
        except (ValueError, LookupError) as error:  # One bad row must not fail the others.
            failed += _record_failure([printer], error)

    def store(printer: Printer) -> int:
        # S3 cannot enforce a printer's allowed networks, so this server sends such a printer's
        # files itself, and needs only their heads.
        as_whole = target.has_direct_urls and not printer.allowed_networks
        known = {package.digest: package.is_whole for package in live.get(printer.pk, [])}
        return sum(_store(each, as_whole, known, size_of) for each in plans[printer])

    threads = object_store().writes_at_once
    with ThreadPoolExecutor(threads) as pool:
        written = list(pool.map(store, plans) if threads > 1 else map(store, plans))
    wanted = {printer: [each.package for each in planned] for printer, planned in plans.items()}
    _go_live(wanted, live, target.digest)
    return failed + [Result(*pair) for pair in zip(plans, written, strict=True)]


def _store(planned: Planned, as_whole: bool, known: dict[str, bool], size_of: SizeOf) -> bool:
    """Store one file unless storage has it already. Return whether anything was written.

    `known` maps the digests of the printer's live files to whether each is stored whole.
    """
    package, head, variant = planned
    store = object_store()
    size = size_of(package.key)
    if size == package.size:
        is_whole = known.get(package.digest)
        package.is_whole = store.is_whole(package.key) if is_whole is None else is_whole
        if package.is_whole or not as_whole:
            return False
    if as_whole or not variant.link:
        variant.compose(package.key, head)
    else:
        variant.link(package.key, head)
        if size is not None:
            # A whole copy of the wrong size may exist, and would be read instead of the head.
            store.drop_whole(package.key)
    package.is_whole = known[package.digest] = as_whole
    return True


@transaction.atomic
def _go_live(
    wanted: dict[Printer, list[WebPnp]], live: dict[int, list[_Live]], built_for: str
) -> None:
    """Switch clients to all of a printer's new files at once."""
    stale, new = {}, {}
    for printer, packages in wanted.items():
        before = {_identity(package): package for package in live.get(printer.pk, [])}
        after = {_identity(package): package for package in packages}
        if before.keys() != after.keys() or not states.is_settled(printer, built_for):
            stale[printer] = [package.pk for each, package in before.items() if each not in after]
            new[printer] = [package for each, package in after.items() if each not in before]
    done = states.succeed(list(new), built_for)
    retired = [pk for printer in done for pk in stale[printer]]
    WebPnp.objects.filter(pk__in=retired).update(retired_at=timezone.now())
    rows = (attrgetter(*_COLUMNS)(package) for printer in done for package in new[printer])
    insert_rows(WebPnp, _COLUMNS, rows)


def _identity(package: WebPnp | _Live) -> tuple[object, ...]:
    where = package.base_url, package.architecture, *package.windows
    return package.digest, package.is_whole, package.upload_id, *where


def _record_failure(printers: list[Printer], error: Exception) -> list[Result]:
    """Mark the printers as failed and log the error, with a traceback if it is unexpected."""
    expected = isinstance(error, PackageError | StorageError | FormatError | OSError)
    message = (
        str(error)
        if expected
        else f"An unexpected error occurred ({error!r}). See the server's log."
    )
    logger.warning(
        "Preparing the driver download of %s failed: %s",
        printers[0],
        message,
        exc_info=not expected,
    )
    states.fail(printers, message)
    return [Result(printer, 0, message) for printer in printers]
