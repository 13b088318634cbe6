"""Gives room back, without a gap for any client. Originals are never touched."""

import logging
from datetime import timedelta

from django.utils import timezone

from drivers.locks import lock
from drivers.models import DriverBuild
from drivers.models.build import BUILDS
from drivers.models.package import ORIGINALS
from drivers.storage import StorageError, object_store
from printers.building import servers
from printers.building.builder import STORAGE_LOCK
from printers.models import WebPnp
from printers.models.webpnp import WEBPNP, WebPnpQuerySet, digest_of, key_of

logger = logging.getLogger(__name__)

# Far longer than a presigned URL lives, and than a slow download or a saved script should need.
GRACE = timedelta(hours=24)
_BATCH = 100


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


def reclaim_room() -> int:
    """Replace the whole packages that this server sends by their heads. Returns how many."""
    store, count = object_store(), 0
    keys = set(_needlessly_whole().values_list("build_key", flat=True))
    for build in DriverBuild.objects.defer("header") if keys else []:
        # The whole copies may be the last good ones.
        if build.key in keys and store.sha256_of(build.key) == build.sha256:
            keys.remove(build.key)
            while done := _reclaim_batch(build):
                count += done
    if count:
        logger.info("Replaced %d whole packages by their heads", count)
    return count


def _needlessly_whole() -> WebPnpQuerySet:
    whole = WebPnp.objects.filter(is_whole=True)
    if not servers.target().has_direct_urls:
        return whole
    # A retired file may have been promised to a client under its direct URL.
    return whole.live().exclude(printer__allowed_networks="")


def _reclaim_batch(build: DriverBuild) -> int:
    store = object_store()
    link = store.linker(build.key, len(build.header), build.size)
    with lock(STORAGE_LOCK):
        packages = {p.key: p for p in _needlessly_whole().filter(build_key=build.key)[:_BATCH]}
        linked = []
        for key, package in packages.items():
            if store.size_of(key) == package.size:
                head = b"".join(store.read(key, 0, package.head_size))
                if digest_of(head, build.blocks_sha256) == package.digest:
                    link(key, head)
                    linked.append(key)
        # The rows go first, so that no client is sent to a whole copy that is gone.
        digests = [package.digest for package in packages.values()]
        WebPnp.objects.filter(digest__in=digests).update(is_whole=False)
        for key in packages:
            if key in linked:
                store.drop_whole(key)
            else:
                store.remove(key)  # It is damaged, and what is lost gets built again.
    return len(packages)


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
