"""Says whether this server can hand out drivers at all, for /healthz and the admin's first page."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

from django.conf import settings
from django.db.models import Exists

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import BuildState, Printer, WebPnp
from printers.webpnp import states, tasks

_WAIT_SECONDS = 0.2
_HUNG_SECONDS = 20
_prober = ThreadPoolExecutor(1, "health")
# The storage probe that is under way, by the key of the object it asks for, with its start time.
_probes: dict[str, tuple[Future[int | None], float]] = {}


def why_unable_to_serve() -> str:
    """Return why this server cannot hand out drivers, or "" if it can.

    A failed build of some printers does not count. It is shown on those printers.
    """
    offered = WebPnp.objects.offered()
    for base_url in settings.BASE_URLS:
        # Ask in one query, because a worker could finish a build between two queries.
        built = offered.filter(base_url=base_url)
        if (states.ready() | states.overdue()).filter(~Exists(built)).exists():
            return (
                f"No printer has a driver download for {base_url}. Run `wprn build_webpnp`, and "
                "check that `wprn serve` is running its background worker."
            )
    samples = offered.filter(base_url__in=settings.BASE_URLS).select_related("printer")
    sample = samples.filter(printer__build_state=BuildState.READY).last() or samples.last()
    try:
        if sample and not _seems_stored(sample):
            tasks.request_builds_for(sample.digest)
            stuck = states.overdue() | states.failed()
            if stuck.filter(pk=sample.printer_id or 0).exists():
                return (
                    f"Driver downloads are missing from {object_store().description}, and have "
                    "not been prepared again. Run `wprn verify_storage`."
                )
    except StorageError as error:
        return str(error)
    failed = states.failed()
    if failed.exists() and not Printer.objects.exclude(pk__in=failed).exists():
        cause = failed.values_list("build_error", flat=True).first()
        return f"No printer's driver download could be prepared. One of the errors: {cause}"
    return ""


def _seems_stored(package: WebPnp) -> bool:
    """Return False only if storage is known to lack the file, or to hold it at the wrong size.

    Slow storage does not delay the caller: the probe runs on, and a later call picks up its result.
    Raises StorageError if the probe fails or hangs.
    """
    probe = next(iter(_probes.items()), None)
    if not probe:
        future = _prober.submit(object_store().size_of, package.key)
        probe = package.key, _probes.setdefault(package.key, (future, time.monotonic()))
    key, (future, began) = probe
    if wait([future], _WAIT_SECONDS).done:
        _probes.pop(key, None)
        return future.result() == package.size or key != package.key
    if time.monotonic() - began > _HUNG_SECONDS:
        raise StorageError(f"Storage in {object_store().description} does not answer.")
    return True
