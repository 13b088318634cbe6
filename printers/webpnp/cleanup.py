"""Frees storage without interrupting any client's download. Uploaded files are never removed."""

import logging
from datetime import timedelta

from django.utils import timezone

from drivers.locks import lock
from drivers.models import DriverBuild
from drivers.models.build import BUILDS
from drivers.models.package import ORIGINALS
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import WebPnp
from printers.models.webpnp import WEBPNP, WebPnpQuerySet, digest_of, key_of
from printers.webpnp import servers
from printers.webpnp.builder import STORAGE_LOCK

logger = logging.getLogger(__name__)

# How long a retired file is kept. This is far longer than a presigned URL is valid, and longer than
# a slow download or a saved script should need.
GRACE = timedelta(hours=24)
_BATCH = 100


def sweep() -> int:
    """Remove the objects that nothing has needed for the grace period, and return their number.

    Nothing is removed while a build is running.
    """
    store = object_store()
    cutoff = timezone.now() - GRACE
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
        logger.info("Removed %d files that are no longer needed from storage", len(unneeded))
    return len(unneeded)


def reclaim_room() -> int:
    """Replace whole .webpnp files by heads where this server sends the files itself.

    Return how many were replaced.
    """
    store = object_store()
    count = 0
    keys = set(_needlessly_whole().values_list("build_key", flat=True))
    for build in DriverBuild.objects.defer("header") if keys else []:
        # Check the build first. If it is damaged, the whole files may be the last good copies.
        if build.key in keys and store.sha256_of(build.key) == build.sha256:
            keys.remove(build.key)
            while done := _reclaim_batch(build):
                count += done
    if count:
        logger.info("Freed storage: %d driver downloads now share their driver's files", count)
    return count


def _needlessly_whole() -> WebPnpQuerySet:
    """Return the files that are stored whole although no client fetches them from S3."""
    whole = WebPnp.objects.filter(is_whole=True)
    if not servers.target().has_direct_urls:
        return whole
    # Retired files stay whole, because a client may already have been given their direct URL.
    return whole.live().exclude(printer__allowed_networks="")


def _reclaim_batch(build: DriverBuild) -> int:
    """Replace one batch of a build's whole files by heads, and return the batch's size."""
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
        # Update the rows first, so that no web process redirects a client to a removed copy.
        digests = [package.digest for package in packages.values()]
        WebPnp.objects.filter(digest__in=digests).update(is_whole=False)
        for key in packages:
            if key in linked:
                store.drop_whole(key)
            else:
                store.remove(key)  # The file is damaged. A missing file is built again later.
    return len(packages)


def discard_unfinished() -> None:
    """Remove what interrupted writes have left: temporary files and S3 multipart uploads."""
    store = object_store()
    with lock(STORAGE_LOCK, wait=False) as held:
        try:
            if held:
                store.discard_unfinished(WEBPNP)
                store.discard_unfinished(BUILDS)
            # An upload by staff does not take this lock, so only its age shows that it was
            # abandoned.
            store.discard_unfinished(ORIGINALS, timezone.now() - GRACE)
        except StorageError as error:
            logger.warning(
                "Partly written files could not be removed. The next clean-up tries again: %s",
                error,
            )
