"""Compares what should exist with what does, for every printer, and makes up the difference."""

from collections.abc import Callable

from drivers.storage import StorageError, object_store
from printers.building import cleanup
from printers.building.builder import Result, build_driver
from printers.models import Printer, WebPnp
from printers.models.webpnp import WEBPNP, key_of


def build_everything(report: Callable[[list[Result]], None]) -> None:
    store = object_store()
    try:
        listed = store.inventory(WEBPNP)
    except StorageError:
        listed = {}  # The builds will meet the fault too, and record it where staff look.
    in_use = set(WebPnp.objects.live().values_list("digest", flat=True))
    # Only a live object is sure to escape a clean-up that runs after the listing.
    sizes = {key: listed[key].size for key in map(key_of, in_use) if key in listed}

    def size_of(key: str) -> int | None:
        return sizes.get(key) or store.size_of(key)

    for driver_id in Printer.objects.driver_ids():
        build_driver(driver_id, Printer.objects.all(), size_of, report)
    cleanup.discard_unfinished()
