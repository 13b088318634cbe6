"""Answers the agent's requests: its check-in, and its downloads of drivers and defaults."""

import asyncio
import collections
import hashlib
import json
import time
from dataclasses import replace
from uuid import UUID

from django.db import Error
from django.http import HttpRequest, HttpResponse
from django.http.response import HttpResponseBase

from drivers.models import DriverBuild
from printers.agent.check_in import LARGEST, CheckIn
from printers.agent.fleet import NO_ADDRESS, FleetCache
from printers.agent.installs import settings_of
from printers.agent.plans import plan_for
from printers.agent.reports import PcReport
from printers.models import Printer
from printers.protocol import networks
from printers.protocol.errors import FormatError
from printers.runtime.database import in_database
from printers.serving.download import Download, download_response
from printers.serving.http import (
    SILENT_SECONDS,
    ClientGoneError,
    address_of,
    base_url_of,
    content_length,
    text_response,
)
from printers.serving.journal import journal
from printers.serving.proxies import nearest_address
from printers.serving.routing import asks_for_driver, body_of, protocol_view

_DATABASE_DOWN = "The database is down. Try again shortly."
_UNKNOWN_KEY = "This agent key is unknown or revoked. Deploy a new agent installer."


class Allowance:
    """Limits the rate of check-ins in one process.

    Check-ins are counted by name and address together, so that a client that gives another PC's
    name cannot use up that PC's allowance.
    """

    CHECK_INS = 60
    SECONDS = 600

    def __init__(self) -> None:
        self._counts: collections.Counter[int] = collections.Counter()
        self._until = 0.0

    def take(self, asked: CheckIn, address: str) -> bool:
        """Count this check-in, and return whether it is within the limit."""
        if time.monotonic() > self._until:
            self._counts = collections.Counter()
            self._until = time.monotonic() + self.SECONDS
        key = hash((asked.name_key, address))
        self._counts[key] += 1
        return self._counts[key] <= self.CHECK_INS


_cache = FleetCache()
_allowance = Allowance()


@protocol_view(when=lambda request: not asks_for_driver(request))
async def check_in(request: HttpRequest) -> HttpResponse:
    """Answer a PC's check-in with its signed plan, and queue its report for storing."""
    if request.method != "POST":
        return text_response(405, "This is for WPRN's agent, which uses POST.", Allow="POST")
    try:
        fleet = _cache.fleet if _cache.is_fresh else await in_database(_cache.refresh)
    except Error:
        return text_response(503, _DATABASE_DOWN)
    token = request.META.get("HTTP_AUTHORIZATION", "").removeprefix("Bearer ")
    if not (key := fleet.keys.get(token)):
        return text_response(403, _UNKNOWN_KEY)
    if not 0 < (content_length(request) or 0) <= LARGEST:
        return text_response(413, "A check-in needs a Content-Length of at most 1 MiB.")
    try:
        body = await asyncio.wait_for(_whole_body(request), SILENT_SECONDS)
        asked = CheckIn.read(body, address_of(request))
    except (FormatError, ClientGoneError, TimeoutError) as error:
        return text_response(400, str(error) or "The request was cut off.")
    if not _allowance.take(asked, nearest_address(request)):
        return text_response(429, "This PC checks in too often. Try again in ten minutes.")
    plan = plan_for(fleet, asked, base_url_of(request))
    if fleet.by_address and not asked.pc.address and not asked.problem:
        asked = replace(asked, problem=NO_ADDRESS)  # The PC may lack printers, and cannot tell.
    # This ties the signed plan to its request, so that it cannot be replayed.
    plan["Request"] = hashlib.sha256(body).hexdigest()
    newest = next(reversed(fleet.keys.values()))
    if newest is not key:
        plan["NextKey"] = newest.for_agent
    journal.note_report(PcReport.of(asked, plan, key.pk, None if newest is key else newest.pk))
    content = json.dumps(plan).encode()
    headers = {"WPRN-Signature": key.sign(content), "Cache-Control": "no-store"}
    return HttpResponse(content, "application/json", headers=headers)


async def _whole_body(request: HttpRequest) -> bytes:
    body = body_of(request)
    whole = b""
    while len(whole) <= LARGEST and (chunk := await body.read()):
        whole += chunk
    return whole


@protocol_view(when=lambda request: not asks_for_driver(request))
async def file(request: HttpRequest, printer: UUID, sha256: str, kind: str) -> HttpResponseBase:
    """Send a printer's driver or its defaults.

    No agent key is needed, because the printer's .webpnp offers the same to the same networks.
    """
    if request.method not in ("GET", "HEAD"):
        return text_response(405, "Use GET or HEAD.", Allow="GET, HEAD")
    try:
        if kind == "bin":
            return await in_database(_settings_response, printer, sha256, address_of(request))
        download = await in_database(_driver_download, printer, sha256)
        return await download_response(request, download)
    except Error:
        return text_response(503, _DATABASE_DOWN)


def _driver_download(uuid: UUID, sha256: str) -> Download | None:
    build = DriverBuild.objects.filter(sha256=sha256).defer("header").first()
    printer = build and Printer.objects.filter(uuid=uuid, packages__build_key=build.key).first()
    if not build or not printer:
        return None
    return Download(build.key, build.size, sha256, "driver.cab", printer.allowed_networks)


def _settings_response(uuid: UUID, sha256: str, address: str) -> HttpResponse:
    printer = Printer.objects.filter(uuid=uuid).first()
    if printer and not networks.allows(printer.allowed_networks, address):
        return text_response(403, networks.REFUSAL)
    if not printer or hashlib.sha256(content := settings_of(printer)).hexdigest() != sha256:
        return text_response(404, "The defaults have just changed. The agent gets them next time.")
    return HttpResponse(content, "application/octet-stream")
