"""Whom packages are built for: the site's servers, whatever settings the builder itself has.

A server records its settings, and holds a lock of their name for as long as it runs. The record
outlives it, so that a command builds for a stopped site too. Only a running server removes the
records of those that have stopped.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from django.conf import settings

from drivers.locks import lock
from drivers.storage import StorageError, object_store
from printers.models import ServerSettings


@dataclass(frozen=True)
class Target:
    base_urls: list[str]
    has_direct_urls: bool  # If so, clients fetch packages from storage, which must be whole.
    digest: str  # Changes with any setting of a server that makes every printer's files stale.


def target() -> Target:
    own, recorded = _own(), list(ServerSettings.objects.all())
    served = list(dict.fromkeys(url for each in recorded or [own] for url in each.base_urls))
    # A base URL that a command names is built as well, ready for a restart with it.
    coming = [] if recorded and own.base_urls == [settings.DEFAULT_BASE_URL] else own.base_urls
    alike = [each for each in recorded if each.storage == own.storage] or [own]
    has_direct_urls = any(each.has_direct_urls for each in alike)
    digest = _digest(served, own.storage, has_direct_urls)
    return Target(list(dict.fromkeys(served + coming)), has_direct_urls, digest)


def require_same_storage() -> None:
    """What is stored elsewhere would be recorded as built, and then be found by no server."""
    own = object_store().description
    for other in ServerSettings.objects.exclude(storage=own):
        with lock(_lock_name(other), wait=False) as has_stopped:
            if not has_stopped:
                raise StorageError(
                    f"The running server keeps its files in {other.storage}, but these settings "
                    f"name {own}. Use the server's WPRN_ settings, or stop it first."
                )


@contextmanager
def running() -> Iterator[None]:
    require_same_storage()
    own = _own()
    with lock(_lock_name(own), shared=True):
        ServerSettings.objects.bulk_create([own], ignore_conflicts=True)
        yield


def forget_stopped() -> None:
    for other in ServerSettings.objects.exclude(fingerprint=_own().fingerprint):
        with lock(_lock_name(other), wait=False) as has_stopped:
            if has_stopped:
                other.delete()


def _own() -> ServerSettings:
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
