"""Removes built objects that no client can still be fetching. Originals are never touched."""

import logging
from datetime import timedelta

from django.utils import timezone

from drivers.locks import lock
from drivers.models import DriverBuild
from drivers.models.build import BUILDS
from drivers.models.package import ORIGINALS
from drivers.storage import StorageError, object_store
from printers.building.builder import STORAGE_LOCK
from printers.models import WebPnp
from printers.models.webpnp import WEBPNP, key_of

logger = logging.getLogger(__name__)

# Far longer than a presigned URL lives, and than a slow download or a saved script should need.
GRACE = timedelta(hours=24)


def sweep() -> int:
    """Returns how many objects went. While anything is being built, none do."""
    store, cutoff = object_store(), timezone.now() - GRACE
    with lock(STORAGE_LOCK, wait=False) as held:
        if not held:
            return 0
        expired = WebPnp.objects.filter(retired_at__lt=cutoff)
        if expired.exists():
            expired.delete()
        rows = WebPnp.objects.values_list("digest", "build_key")
        needed = {key for digest, build_key in rows for key in (key_of(digest), build_key)}
        stored = store.inventory(WEBPNP) | store.inventory(BUILDS)
        unneeded = {k for k, found in stored.items() if k not in needed and found.modified < cutoff}
        for build in DriverBuild.objects.only("sha256"):
            if build.key in unneeded:
                build.delete()
        for key in unneeded:
            store.remove(key)
    if unneeded:
        logger.info("Removed %d superseded objects", len(unneeded))
    return len(unneeded)


def discard_unfinished() -> None:
    """Remove what killed or failed writes left: draft files, and S3 multipart uploads."""
    store = object_store()
    with lock(STORAGE_LOCK, wait=False) as held:
        try:
            if held:
                store.discard_unfinished(WEBPNP)
                store.discard_unfinished(BUILDS)
            # Uploads do not take the lock, so only their age tells that they are dead.
            store.discard_unfinished(ORIGINALS, timezone.now() - GRACE)
        except StorageError as error:
            logger.warning("Unfinished writes stay until the next clean-up: %s", error)
