"""The Driver Selection Request and its response: [MS-WPRN] 2.2.4, 2.2.5 and 3.2.5."""

import logging

from django.utils import timezone

from drivers.storage import StorageError, object_store
from printers import networks
from printers.endpoints.directory import Directory, Entry, Package
from printers.endpoints.exchange import Exchange
from printers.endpoints.journal import Journal, Line
from printers.models import BuildState, Selection
from printers.models.webpnp import download_path, key_of
from printers.protocol.client_info import Client
from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped

logger = logging.getLogger(__name__)
Outcome = Selection.Outcome


class RefusalError(Exception):
    def __init__(self, outcome: Outcome, reason: str) -> None:
        super().__init__(reason)
        self.outcome = outcome


async def select(exchange: Exchange, name: str, directory: Directory, journal: Journal) -> None:
    client, location = None, ""
    try:
        client = _client(exchange)
        entry, package = await _find(exchange, name, client, directory)
        location = _location(exchange, entry, package)
        name, outcome = entry.name, Outcome.SERVED
        reason = f"{package.model_name} {package.driver_version}"
    except RefusalError as refusal:
        name, outcome, reason = clipped(name, 255), refusal.outcome, str(refusal)
    kind = (str(client.version), client.architecture.value) if client else ("", "")
    address = clipped(exchange.address, 64)
    journal.note_selection(Line(timezone.now(), address, name, *kind, outcome.value, reason))
    if location:
        await exchange.reply(302, {"Location": location, "Cache-Control": "no-store"})
    else:
        logger.warning("No driver for %s asking for %r: %s", address, name, reason)
        await exchange.reply_text(500, reason)  # The one failure that the protocol has.


def _client(exchange: Exchange) -> Client:
    try:
        return Client.from_query(exchange.query)
    except FormatError as error:
        raise RefusalError(Outcome.BAD_CLIENT, str(error)) from error


async def _find(
    exchange: Exchange, name: str, client: Client, directory: Directory
) -> tuple[Entry, Package]:
    try:
        return _look_up(exchange, name, client, directory)
    except RefusalError:
        await directory.catch_up()  # The build may have ended a moment ago.
        return _look_up(exchange, name, client, directory)


def _look_up(
    exchange: Exchange, name: str, client: Client, directory: Directory
) -> tuple[Entry, Package]:
    if not directory.is_loaded:
        raise RefusalError(Outcome.UNAVAILABLE, "The database is down. Try again shortly.")
    entry = directory.get(name)
    if not entry:
        raise RefusalError(Outcome.UNKNOWN_PRINTER, "There is no printer of this name.")
    if not networks.allows(entry.allowed_networks, exchange.address):
        raise RefusalError(Outcome.FORBIDDEN, networks.REFUSAL)
    if package := entry.package_for(exchange.base_url, client):
        return entry, package
    if entry.build_state == BuildState.READY:
        served = ", ".join(sorted({package.architecture for package in entry.packages}))
        reason = f"{entry.model_name} has no driver for {client}. It has drivers for {served}."
    elif entry.build_state == BuildState.FAILED:
        reason = f"There is no driver for {client}: the printer's build failed. The admin says why."
    else:
        reason = f"There is no driver for {client} yet: the printer is being built. Try again."
    raise RefusalError(Outcome.NO_DRIVER, reason)


def _location(exchange: Exchange, entry: Entry, package: Package) -> str:
    own = package.base_url + download_path(entry.name, package.digest)
    if entry.allowed_networks:  # S3 would hand the file to anyone who has the URL.
        return own
    try:
        return object_store().direct_url(key_of(package.digest), exchange.method) or own
    except StorageError as error:
        logger.error("%s", error)
        raise RefusalError(Outcome.UNAVAILABLE, "Storage failed. Try again shortly.") from error
