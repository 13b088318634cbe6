"""Reads an IPP request from HTTP, and passes it to the code for its operation."""

import asyncio
import logging
from collections.abc import Coroutine
from datetime import timedelta
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.db import Error
from django.db.models import Q, QuerySet
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase
from django.utils import timezone

from drivers.storage.base import StorageError
from printers.devices.device import Device, Document
from printers.devices.transports.ipp import identify as identify_device
from printers.devices.transports.ipp_client import VIA_MARK
from printers.driverless.attributes import Knowledge
from printers.jobs import operations, tickets
from printers.jobs.fitness import Destination
from printers.models import Printer
from printers.protocol import ipp, networks
from printers.protocol.documents.formats import PWG_RASTER
from printers.protocol.ipp import Group, IppError, Message, support_files
from printers.protocol.ipp.codes import (
    CARRIES_A_DOCUMENT,
    STARTS_A_JOB,
    TEMPORARY,
    GroupTag,
    Operation,
    Status,
    Tag,
    is_success,
)
from printers.protocol.ipp.requests import Addresses, check_opening, check_request, respond
from printers.runtime.database import in_database, write_in_database
from printers.serving import download, listing
from printers.serving.describe import (
    encoded_description,
    identify_actions,
    knowledge_of,
    offers,
    support_files_of,
)
from printers.serving.directory import UNREADABLE, Directory, Entry
from printers.serving.http import (
    SILENT_SECONDS,
    Body,
    ClientGoneError,
    address_of,
    base_url_of,
    content_length,
    text_response,
)
from printers.serving.journal import Journal
from printers.serving.proxies import nearest_address

# A rate limit, so that nobody can keep a device beeping or the database writing.
_SHORTEST_INTERVAL = timedelta(seconds=5)


async def identify(request: Message, device: Device, device_actions: list[str]) -> Message:
    """Record the request for the printer's page, and make the device flash or beep if it can."""
    now = timezone.now()
    is_due = Q(identified_at=None) | Q(identified_at__lt=now - _SHORTEST_INTERVAL)
    # Bypass `Printer.objects.update`, which would make every web process reload the printer.
    row: QuerySet[Printer] = QuerySet(Printer).filter(is_due, pk=device.printer_id)
    if await write_in_database(row.update, identified_at=now) and device_actions:
        asked = request.operation_group.texts("identify-actions")
        await identify_device(device, [each for each in asked if each in device_actions])
    return respond(request)


logger = logging.getLogger(__name__)
_HANG_UP_CHECK_SECONDS = 0.5
_CUPS_GET_DEFAULT, _CUPS_GET_PRINTERS = 0x4001, 0x4002
_OVERLOOKED = (
    Status.TOO_LARGE,
    Status.FORMAT_NOT_SUPPORTED,
    Status.COMPRESSION_ERROR,
    Status.TIMEOUT,
)
_HEADERS = {"Content-Type": ipp.MEDIA_TYPE, "Cache-Control": "no-store"}


async def ipp_response(
    http: HttpRequest, body: Body, name: str, directory: Directory, journal: Journal
) -> HttpResponseBase:
    """Answer an IPP request for the printer of this name."""
    # This check also stops another website from printing through a visitor's browser: a browser
    # sends this content type only after a CORS preflight.
    if http.content_type != ipp.MEDIA_TYPE:
        return text_response(415, f"Send IPP, as {ipp.MEDIA_TYPE}.")
    if VIA_MARK in http.META.get("HTTP_VIA", ""):
        return text_response(508, "A WPRN printer cannot be the device of another WPRN printer.")
    entry = await directory.find(name)
    if entry and not networks.allows(entry.allowed_networks, address_of(http)):
        return text_response(403, networks.REFUSAL)
    parser = ipp.Parser(ipp.REQUEST_BYTES)
    problem = ""
    try:
        request, document = await _read_request(body, content_length(http), parser)
        operation = check_request(request)
        if not entry and directory.is_unreadable(name):
            raise IppError(Status.SERVICE_UNAVAILABLE, UNREADABLE)
        if not entry:
            status = Status.NOT_FOUND if directory.is_loaded else Status.SERVICE_UNAVAILABLE
            raise IppError(status, "There is no printer of this name.")
        if operation == Operation.GET_CLIENT_PRINT_SUPPORT_FILES:
            return await _support_file(http, request, entry)
        if operation == Operation.GET_PRINTER_ATTRIBUTES:
            answer = await encoded_description(request, entry, base_url_of(http), directory.details)
            await body.drain()
            return HttpResponse(answer, headers=_HEADERS)
        if operation == Operation.IDENTIFY_PRINTER:
            actions = identify_actions(await knowledge_of(entry, directory.details))
            response = await identify(request, entry.device, actions)
        else:
            work = _job_operation(http, request, document, entry, directory)
            response = await _cancel_on_hang_up(work, body)
    except (IppError, Error, StorageError) as error:
        if not parser.message:
            return text_response(400, str(error))
        response = _refusal(parser.message, error)
        problem = str(error)
        if _would_be_overlooked(http, parser.message, response):
            response.code = Status.VALUE_TOO_LONG
    if entry and parser.message and parser.message.code in CARRIES_A_DOCUMENT:
        _log_job(journal, address_of(http), entry, response, problem)
    await body.drain()
    return HttpResponse(response.encode(), headers=_HEADERS)


async def server_response(http: HttpRequest, body: Body) -> HttpResponseBase:
    """Answer a request that is for the server, and not for one of its printers."""
    if http.content_type != ipp.MEDIA_TYPE:
        return text_response(415, f"Send IPP, as {ipp.MEDIA_TYPE}.")
    parser = ipp.Parser(ipp.REQUEST_BYTES)
    try:
        request, _ = await _read_request(body, content_length(http), parser)
        check_opening(request, (_CUPS_GET_DEFAULT, _CUPS_GET_PRINTERS))
        if request.code == _CUPS_GET_DEFAULT:
            raise IppError(Status.NOT_FOUND, "The server has no default printer.")
        answer = await listing.cups_list.answer(request, address_of(http), base_url_of(http))
    except (IppError, Error) as error:
        if not parser.message:
            return text_response(400, str(error))
        answer = _refusal(parser.message, error).encode()
    await body.drain()
    return HttpResponse(answer, headers=_HEADERS)


async def _read_request(
    body: Body, length: int | None, parser: ipp.Parser
) -> tuple[Message, Document]:
    """Read the IPP message, and return it with the document that follows, still unread."""

    async def read() -> bytes:
        try:
            async with asyncio.timeout(settings.DEVICE_TIMEOUT or SILENT_SECONDS):
                return await body.read()
        except TimeoutError:
            raise IppError(Status.TIMEOUT, "The client stopped sending.") from None

    received, request = 0, None
    while not request:
        chunk = await read()
        if not chunk:
            raise ipp.cut_off()
        received += len(chunk)
        request = parser.feed(chunk)
    start, parser.rest = parser.rest, b""
    return request, Document(
        start, read, None if length is None else length - received + len(start)
    )


async def _job_operation(
    http: HttpRequest, request: Message, document: Document, entry: Entry, directory: Directory
) -> Message:
    if entry.paused and request.code in STARTS_A_JOB:
        raise IppError(Status.NOT_ACCEPTING_JOBS, "IT staff have paused this printer.")
    addresses = Addresses.for_request(
        request, base_url_of(http), entry.name, address_of(http), nearest_address(http)
    )
    known = Knowledge(entry.setup)
    # The PPD is needed only if this server applies the job's options. An IPP device checks and
    # applies the options itself, but the job must remember how it wanted a raster.
    may_be_raster = request.code in CARRIES_A_DOCUMENT and PWG_RASTER in entry.setup.formats
    if tickets.holds_in(request) or (may_be_raster and entry.setup.takes_ipp_options):
        known = await knowledge_of(entry, directory.details)
    elif entry.setup.target and not entry.setup.takes_ipp_options:
        known = Knowledge(entry.setup, ppd=await directory.details.ppd(entry.ppd_id))
    target = Destination(entry.id, entry.name, entry.driver_id, entry.device, known)
    return await operations.perform(target, request, document, addresses)


async def _cancel_on_hang_up(work: Coroutine[Any, Any, Message], body: Body) -> Message:
    """Await `work`, but cancel it if the client hangs up.

    A client that has given up will send its job again, so this copy must not print.
    """
    task = asyncio.create_task(work)
    try:
        while not (await asyncio.wait([task], timeout=_HANG_UP_CHECK_SECONDS))[0]:
            if body.is_abandoned:
                raise ClientGoneError
        return task.result()
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)


async def _support_file(http: HttpRequest, request: Message, entry: Entry) -> HttpResponseBase:
    if http.scheme != "https":
        raise IppError(Status.FORBIDDEN, "Support files are sent only over TLS. Use ipps://.")
    query = request.operation_group.text(support_files.QUERY)
    # A client that follows the early draft of this operation sends a filter instead of a query, and
    # gets the first match.
    wanted = support_files.read_filter(request.operation_group)
    if not query and wanted is None:
        raise IppError(Status.BAD_REQUEST, f"The request needs {support_files.QUERY}.")
    files = await in_database(support_files_of, entry)
    # The client may have been offered the file under another base URL.
    base_urls = [base_url_of(http), *settings.BASE_URLS]
    for offer in (each for base_url in base_urls for each in offers(entry, files, base_url)):
        own = urlsplit(offer.uri).query
        if own and (own == query if query else offer.matches(wanted or {})):
            kind, _, digest = own.partition("=")
            find = download.find_webpnp if kind == "webpnp" else download.find_support_file
            if found := await find(entry, digest):
                described = {support_files.SUPPORTED: ipp.values(Tag.OCTETS, offer.encode())}
                prefix = respond(request, Group(GroupTag.PRINTER, described)).encode()
                return await download.object_response(http, 200, _HEADERS, found, prefix=prefix)
    raise IppError(Status.SUPPORT_FILE_NOT_FOUND, "There is no such support file.")


def _refusal(request: Message, error: Exception) -> Message:
    if isinstance(error, IppError):
        return respond(request, status=error.status, note=str(error))
    note = "The server's database or storage failed. Try again shortly."
    return respond(request, status=Status.SERVICE_UNAVAILABLE, note=note)


def _would_be_overlooked(http: HttpRequest, request: Message, refusal: Message) -> bool:
    """Return whether this is CUPS, and would call the job printed although its document is refused.

    After most errors of Send-Document, CUPS waits for the job to end, and reports success.
    One of the few errors that make it fail the job is request-value-too-long (backend/ipp.c).
    """
    is_cups = http.headers.get("User-Agent", "").startswith("CUPS/")
    return is_cups and request.code == Operation.SEND_DOCUMENT and refusal.code in _OVERLOOKED


def _log_job(journal: Journal, address: str, entry: Entry, response: Message, problem: str) -> None:
    failure = "deferred" if response.code in TEMPORARY else "refused"
    outcome = "accepted" if is_success(response.code) else failure
    journal.note_job(outcome)
    detail = f"0x{response.code:04x} {problem}".strip()
    logger.info(
        "Job from %s for %r %s: %s", address or "an unknown address", entry.name, outcome, detail
    )
