"""Decides which base URLs and storage the .webpnp files are built for.

A .webpnp contains the base URL. Each web server records its settings in the database and builders
use those, so a command with other settings cannot build a wrong file.

While a server runs, it holds a lock that is named after its settings. The record outlives the
server, so a command also builds correctly while the server is stopped. Only a running server
removes the records of stopped ones.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings

from drivers.locks import lock
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import ServerSettings


@dataclass(frozen=True)
class BuildTarget:
    """The settings that builds use."""

    base_urls: list[str]
    # If true, clients fetch files straight from S3, so the files must be stored whole.
    has_direct_urls: bool
    digest: str  # Changes with any server setting that outdates every printer's files.


def target() -> BuildTarget:
    """Combine the recorded servers' settings. If none are recorded, use this process's own."""
    own = _own_settings()
    recorded = list(ServerSettings.objects.all())
    served = list(dict.fromkeys(url for each in recorded or [own] for url in each.base_urls))
    # Also build for base URLs that this process was explicitly given, so that the files are ready
    # when the server restarts with them.
    coming = [] if recorded and own.base_urls == [settings.DEFAULT_BASE_URL] else own.base_urls
    alike = [each for each in recorded if each.storage == own.storage] or [own]
    has_direct_urls = any(each.has_direct_urls for each in alike)
    digest = _digest(served, own.storage, has_direct_urls)
    return BuildTarget(list(dict.fromkeys(served + coming)), has_direct_urls, digest)


def require_same_storage() -> None:
    """Raise StorageError if a running server uses other storage than this process does.

    Files written here would be recorded as built, and that server would not find them.
    """
    own = object_store().description
    for other in ServerSettings.objects.exclude(storage=own):
        with lock(_lock_name(other), wait=False) as has_stopped:
            if not has_stopped:
                raise StorageError(
                    f"The running server keeps its files in {other.storage}, but these settings "
                    f"name {own}. Use the same WPRN_ settings as the server, or stop it first."
                )


@contextmanager
def running() -> Iterator[None]:
    """Record this process's settings, and hold their lock to show that a server is running."""
    require_same_storage()
    own = _own_settings()
    with lock(_lock_name(own), shared=True):
        ServerSettings.objects.bulk_create([own], ignore_conflicts=True)
        yield


def forget_stopped() -> None:
    """Delete the records of other settings whose lock no server holds."""
    for other in ServerSettings.objects.exclude(fingerprint=_own_settings().fingerprint):
        with lock(_lock_name(other), wait=False) as has_stopped:
            if has_stopped:
                other.delete()


def _own_settings() -> ServerSettings:
    store = object_store()
    return ServerSettings(
        fingerprint=_digest(settings.BASE_URLS, store.description, store.has_direct_urls),
        base_urls=settings.BASE_URLS,
        storage=store.description,
        has_direct_urls=store.has_direct_urls,
    )


def _digest(*inputs: object) -> str:
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()


def _lock_name(server: ServerSettings) -> str:
    return f"server-{server.fingerprint[:16]}"
