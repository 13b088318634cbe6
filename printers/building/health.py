"""Whether this server can hand out drivers at all. /healthz and the admin's first page ask."""

import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

from django.conf import settings
from django.db.models import Exists

from drivers.storage import StorageError, object_store
from printers.building import states, tasks
from printers.models import BuildState, Printer, WebPnp

_WAIT_SECONDS = 0.2
_HUNG_SECONDS = 20
_prober = ThreadPoolExecutor(1, "health")
# By an object's key, the look at storage that is under way, and when it began.
_looks: dict[str, tuple[Future[int | None], float]] = {}


def why_unable_to_serve() -> str:
    """Empty if it can. One printer's failed build is that printer's matter, not the site's."""
    offered = WebPnp.objects.offered()
    for base_url in settings.BASE_URLS:
        # In one query, because a build may end between two.
        built = offered.filter(base_url=base_url)
        if (states.ready() | states.overdue()).filter(~Exists(built)).exists():
            return (
                f"No printer has a package for {base_url}. Run `wprn build_webpnp`, and check "
                "that `wprn serve` is running its worker."
            )
    samples = offered.filter(base_url__in=settings.BASE_URLS).select_related("printer")
    sample = samples.filter(printer__build_state=BuildState.READY).last() or samples.last()
    try:
        if sample and not _seems_stored(sample):
            tasks.request_builds_for(sample.digest)
            stuck = states.overdue() | states.failed()
            if stuck.filter(pk=sample.printer_id or 0).exists():
                return (
                    f"Packages are missing from {object_store().description}, and have not been "
                    "built again. Run `wprn verify_storage`."
                )
    except StorageError as error:
        return str(error)
    failed = states.failed()
    if failed.exists() and not Printer.objects.exclude(pk__in=failed).exists():
        cause = failed.values_list("build_error", flat=True).first()
        return f"Every printer's build has failed. One says: {cause}"
    return ""


def _seems_stored(package: WebPnp) -> bool:
    """Slow storage keeps nobody waiting here: its answer is picked up by a later call."""
    if not (look := next(iter(_looks.items()), None)):
        future = _prober.submit(object_store().size_of, package.key)
        look = package.key, _looks.setdefault(package.key, (future, time.monotonic()))
    key, (future, began) = look
    if wait([future], _WAIT_SECONDS).done:
        _looks.pop(key, None)
        return future.result() == package.size or key != package.key
    if time.monotonic() - began > _HUNG_SECONDS:
        raise StorageError(f"Storage in {object_store().description} does not answer.")
    return True
