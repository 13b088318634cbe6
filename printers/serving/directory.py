"""Each web process's cache of the printers, so that a driver request needs no query."""

import asyncio
import threading
import time
from collections import defaultdict
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from django.db import Error

from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.devices.device import Device
from printers.driverless.setup import Setup
from printers.models import Printer, WebPnp
from printers.models.printer_queryset import with_profiles
from printers.protocol import networks
from printers.protocol.names import alias_of, name_from_ipp_uri, name_key
from printers.protocol.windows.client_info import Client
from printers.runtime.database import in_database
from printers.runtime.loops import Loop, skipping_bad_row
from printers.runtime.revision_cache import RevisionCache
from printers.runtime.threads import in_thread
from printers.serving.details import DetailsCache

REUSE_SECONDS = 180  # Even a URL with the shortest lifetime is then still valid for a minute.
_SIGNING_TIMEOUT_SECONDS = 5


class DirectUrls:
    """Caches signed URLs, because signing costs more than all the rest of a driver request."""

    def __init__(self) -> None:
        self._urls: dict[tuple[str, str], str | None] = {}
        self._until = 0.0
        self._store: object = None

    async def get(self, key: str, method: str) -> str | None:
        """Return a signed URL for a stored object, or None if the storage offers no such URLs."""
        store = object_store()
        if not store.has_direct_urls:
            return None
        if time.monotonic() > self._until or store is not self._store:
            self._urls, self._store = {}, store
            self._until = time.monotonic() + REUSE_SECONDS
        urls = self._urls
        if (key, method) not in urls:
            try:  # Signing may have to renew credentials over the network.
                async with asyncio.timeout(_SIGNING_TIMEOUT_SECONDS):
                    url = await in_thread("signing", store.direct_url, key, method)
            except TimeoutError:
                raise StorageError(
                    f"Signing a download URL for {store.description} took more than "
                    f"{_SIGNING_TIMEOUT_SECONDS} seconds. Check S3, and the source of its "
                    "credentials."
                ) from None
            urls[key, method] = url
        return urls[key, method]


REFRESH_SECONDS = 0.5
UNREADABLE = "This printer's settings are not valid. IT staff must correct them in the admin."
_DATABASE_TIMEOUT_SECONDS = 1
_BATCH = 500


class Package(NamedTuple):
    """A prepared driver download, for one base URL, one processor and some Windows versions."""

    base_url: str
    architecture: str
    windows: list[str]
    model_name: str
    driver_version: str
    digest: str
    size: int
    is_whole: bool = True


@dataclass(frozen=True, slots=True)
class Entry:
    """What the print protocols need to know of one printer."""

    id: int
    revision: int
    name: str
    uuid: str
    driver_id: int | None
    model_name: str
    location: str
    comment: str
    allowed_networks: str
    paused: bool
    build_state: str
    device: Device
    packages: tuple[Package, ...]
    holds_jobs: bool = False
    setup: Setup = field(default_factory=Setup)
    ppd_id: str | None = None
    changed_at: datetime | None = None
    device_model: str = ""  # The model for lists, which is the device's own if that is known.

    def package_for(self, base_url: str, client: Client) -> Package | None:
        """Return the driver download that suits this client best, if there is one."""
        wanted = base_url, client.architecture
        for windows in client.versions_served:
            for package in self.packages:
                if package[:2] == wanted and windows in package.windows:
                    return package
        return None


class Directory:
    """Every printer's entry.

    Under `wprn serve`, `keep_fresh` looks for changes twice a second, and requests make no query.
    Under any other server, each request first asks the database whether anything has changed.
    """

    def __init__(self) -> None:
        self.direct_urls = DirectUrls()
        self.is_kept_fresh = False
        self.is_loaded = False
        # By the key of the printer's name. Any change replaces the whole dictionary.
        self.entries: dict[str, Entry] = {}
        self._aliases: dict[str, Entry] = {}
        self._unreadable: set[str] = set()
        self._details = DetailsCache()
        self._cache = RevisionCache[int, Entry]()
        self._failing = False
        # Tasks wait here, so that a database that hangs takes only one of the pool's threads.
        self._tasks_turn = asyncio.Lock()
        self._threads_turn = threading.Lock()
        self._loads_begun = 0

    @property
    def details(self) -> DetailsCache:
        """Return the cache of details, which is empty unless a loop keeps it fresh."""
        return self._details if self.is_kept_fresh else DetailsCache()

    def get(self, name: str) -> Entry | None:
        entries = self._aliases if name.startswith(".") else self.entries
        return entries.get(name_key(name)) or entries.get(name_key(name_from_ipp_uri(name)))

    def is_unreadable(self, name: str) -> bool:
        """Return whether a printer of this name exists, but was skipped as a bad row."""
        return not self._unreadable.isdisjoint([name_key(name), name_key(name_from_ipp_uri(name))])

    async def find(self, name: str) -> Entry | None:
        """Return what `get` does, but also find a printer that was added a moment ago."""
        if not (self.is_kept_fresh and self.get(name)):
            await self.catch_up()
        return self.get(name)

    async def catch_up(self) -> None:
        """Refresh now. `wprn serve` does not keep a client waiting for a database that hangs."""
        if not self.is_kept_fresh:
            await self.refresh()
        elif not self._failing:
            await asyncio.wait(
                [asyncio.create_task(self.refresh())], timeout=_DATABASE_TIMEOUT_SECONDS
            )

    async def keep_fresh(self) -> None:
        loop = Loop("refreshing printers", pause=REFRESH_SECONDS, stale_after=20)
        self.is_kept_fresh = True
        try:
            await asyncio.gather(loop.run(self._refresh), self._details.keep_fresh())
        finally:
            self.is_kept_fresh = False

    async def refresh(self) -> None:
        """Read what has changed. While the database is down, the cached entries stay in use."""
        with suppress(Error):
            await self._refresh()

    async def _refresh(self) -> None:
        begun = self._loads_begun
        # Under WSGI each request has its own event loop, and those cannot share an asyncio lock.
        async with self._tasks_turn if self.is_kept_fresh else nullcontext():
            await in_database(self._load_unless_done, begun)

    def _load_unless_done(self, begun: int) -> None:
        """Load, unless a load that began after the caller asked has finished meanwhile."""
        with self._threads_turn:
            if self._loads_begun == begun:
                self._loads_begun += 1
                try:
                    self._load()
                    self._failing = False
                except Exception:
                    self._failing = True
                    raise

    def _load(self) -> None:
        if not self._cache.refresh(Printer.objects.order_by(), _read):
            return
        entries = self._cache.values.values()
        self._aliases = {alias_of(entry.uuid): entry for entry in entries}
        self.entries = {name_key(entry.name): entry for entry in entries}
        self.is_loaded = True
        unreadable = Printer.objects.filter(pk__in=list(self._cache.skipped)[:_BATCH])
        self._unreadable = {
            each
            for key, uuid in unreadable.values_list("name_key", "uuid")
            for each in (key, alias_of(str(uuid)))
        }


def _read(ids: list[int]) -> dict[int, Entry]:
    rows = Printer.objects.filter(pk__in=ids).select_related("driver")
    printers = with_profiles(rows)
    packages = defaultdict(list)
    offered = WebPnp.objects.offered().filter(printer__in=ids).order_by("pk")
    for printer_id, *fields in offered.values_list("printer", *Package._fields):
        packages[printer_id].append(Package(*fields))
    entries = {}
    for printer in printers:
        with skipping_bad_row(printer):
            networks.parse(printer.allowed_networks)
            entries[printer.pk] = _entry(printer, packages[printer.pk])
    return entries


def _entry(printer: Printer, packages: list[Package]) -> Entry:
    # Until the downloads for a new driver are built, clients are told of the driver that they would
    # actually get.
    newest = max(packages, key=lambda package: float(package.windows[-1]), default=None)
    return Entry(
        id=printer.pk,
        revision=printer.revision,
        name=printer.name,
        uuid=str(printer.uuid),
        driver_id=printer.driver_id,
        model_name=newest.model_name if newest else str(printer.driver or printer.model_name),
        location=printer.location,
        comment=printer.comment,
        allowed_networks=printer.allowed_networks,
        paused=printer.paused,
        build_state=printer.build_state,
        device=Device.of(printer),
        packages=tuple(packages),
        holds_jobs=printer.holds_jobs,
        setup=Setup.of(printer),
        ppd_id=printer.vendor_ppd_id,
        changed_at=printer.build_requested_at,
        device_model=printer.model_name,
    )


directory = Directory()
