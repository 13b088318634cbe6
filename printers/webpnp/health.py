"""Says whether this server can hand out drivers at all, for /healthz and the admin's first page."""

from django.conf import settings
from django.db.models import Exists

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import BuildState, Printer, WebPnp
from printers.runtime.storage_probe import StorageProbe
from printers.webpnp import states, tasks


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
        if sample and _probe.ask(sample.key, sample.size) is False:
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


def _is_stored(key: str, size: int) -> bool:
    return object_store().size_of(key) == size


_probe = StorageProbe(_is_stored, fresh_seconds=0)
