"""Checks every printer's files against storage, and builds those that are missing or outdated."""

from collections.abc import Callable

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import Printer, WebPnp
from printers.models.webpnp import WEBPNP, key_of
from printers.webpnp import cleanup
from printers.webpnp.builder import Result, build_driver


def build_everything(report: Callable[[list[Result]], None]) -> None:
    store = object_store()
    try:
        listed = store.inventory(WEBPNP)
    except StorageError:
        # Each build will meet the same error, and record it on its printers for staff to see.
        listed = {}
    in_use = set(WebPnp.objects.live().values_list("digest", flat=True))
    # Trust the listing only for live files. A clean-up in another process may remove any other file
    # after the listing was made.
    sizes = {key: listed[key].size for key in map(key_of, in_use) if key in listed}

    def size_of(key: str) -> int | None:
        return sizes.get(key) or store.size_of(key)

    for driver_id in Printer.objects.driver_ids():
        build_driver(driver_id, Printer.objects.all(), size_of, report)
    cleanup.discard_unfinished()
