"""Answers a PC's request for a printer's driver download.

[MS-WPRN] 2.2.4, 2.2.5 and 3.2.5 call this the Driver Selection Request.
"""

import logging
from functools import lru_cache

from django.http import HttpRequest, HttpResponse

from drivers.archives.windows import Architecture
from drivers.storage.base import StorageError
from printers.models import BuildState, Selection
from printers.models.webpnp import download_path, key_of
from printers.protocol import networks
from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped
from printers.protocol.windows.client_info import Client
from printers.serving.directory import UNREADABLE, Entry, Package, directory
from printers.serving.http import address_of, base_url_of, text_response
from printers.serving.journal import LoggedRequest, journal, this_second

logger = logging.getLogger(__name__)
Outcome = Selection.Outcome
_DRIVERLESS = (
    "This printer is driverless, so there is no driver to download. Open its address in a browser "
    "for the steps to add it."
)


class NoDriverError(Exception):
    """The PC gets no driver. The message goes to the PC and into the list of driver requests."""

    def __init__(self, outcome: Outcome, reason: str) -> None:
        super().__init__(reason)
        self.outcome = outcome


async def selection_response(request: HttpRequest, name: str) -> HttpResponse:
    """Redirect the PC to its driver download, or refuse. Either way, log the request."""
    client = None
    entry: Entry | None
    location = ""
    try:
        client = _client(request.META.get("QUERY_STRING", ""))
        entry, package = await _find(request, name, client)
        location = await _location(request, entry, package)
        name = entry.name
        outcome = Outcome.SERVED
        reason = f"{package.model_name} {package.driver_version}"
    except NoDriverError as refusal:
        # If the query was not valid, nothing has looked the printer up yet.
        entry = directory.get(name) if client else await directory.find(name)
        name = clipped(name, 255)
        outcome = refusal.outcome
        reason = str(refusal)
    address = clipped(address_of(request), 64)
    line = LoggedRequest(
        time=this_second(),
        address=address,
        printer_name=name,
        windows=str(client.version) if client else "",
        architecture=client.architecture.value if client else "",
        outcome=outcome.value,
        reason=reason,
        printer_id=entry.id if entry else None,
    )
    journal.note_selection(line)
    if not location:
        logger.warning(
            "No driver for %s asking for %r: %s", address or "an unknown address", name, reason
        )
        return text_response(500, reason)  # The protocol has no other status for a failure.
    headers = {"Location": location, "Cache-Control": "no-store", "Content-Type": "text/plain"}
    return HttpResponse(status=302, headers=headers)


@lru_cache(maxsize=64)
def _client(query: str) -> Client:
    try:
        return Client.from_query(query)
    except FormatError as error:
        raise NoDriverError(Outcome.BAD_CLIENT, str(error)) from error


async def _find(request: HttpRequest, name: str, client: Client) -> tuple[Entry, Package]:
    if directory.is_kept_fresh:
        try:
            return _look_up(request, name, client)
        except NoDriverError:
            pass  # A builder may have finished the download a moment ago.
    await directory.catch_up()
    return _look_up(request, name, client)


def _look_up(request: HttpRequest, name: str, client: Client) -> tuple[Entry, Package]:
    if not directory.is_loaded:
        raise NoDriverError(Outcome.UNAVAILABLE, "The database is down. Try again shortly.")
    entry = directory.get(name)
    base_url = base_url_of(request)
    if not entry and directory.is_unreadable(name):
        raise NoDriverError(Outcome.UNAVAILABLE, UNREADABLE)
    if not entry:
        raise NoDriverError(Outcome.UNKNOWN_PRINTER, "There is no printer of this name.")
    if not networks.allows(entry.allowed_networks, address_of(request)):
        raise NoDriverError(Outcome.FORBIDDEN, networks.REFUSAL)
    if entry.driver_id is None:
        raise NoDriverError(Outcome.NO_DRIVER, _DRIVERLESS)
    if package := entry.package_for(base_url, client):
        return entry, package
    processors = {each.architecture for each in entry.packages if each.base_url == base_url}
    if entry.build_state == BuildState.FAILED:
        reason = (
            f"There is no driver for {client}: the driver download could not be prepared. "
            "The printer's page in the admin says why."
        )
    elif entry.build_state != BuildState.READY:
        reason = (
            f"There is no driver for {client} yet: the driver download is being prepared. "
            "Try again shortly."
        )
    elif processors:
        names = ", ".join(Architecture(each).short_label for each in sorted(processors))
        reason = f"{entry.model_name} has no driver for {client}. It has drivers for {names}."
    else:
        reason = (
            f"No driver download is prepared for the server address {base_url}. "
            "Run `wprn build_webpnp` on the server."
        )
    raise NoDriverError(Outcome.NO_DRIVER, reason)


async def _location(request: HttpRequest, entry: Entry, package: Package) -> str:
    """Return the URL from which the PC downloads the driver."""
    # S3 would ignore a printer's allowed networks, and give the file to anyone who has the URL.
    if package.is_whole and not entry.allowed_networks:
        try:
            if url := await directory.direct_urls.get(key_of(package.digest), request.method or ""):
                return url
        except StorageError as error:
            logger.error("Cannot link to the driver download of %s: %s", entry.name, error)
            reason = "The server cannot reach its storage. Try again shortly."
            raise NoDriverError(Outcome.UNAVAILABLE, reason) from error
    return package.base_url + download_path(entry.name, package.digest)
