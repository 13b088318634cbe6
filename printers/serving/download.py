"""Sends .webpnp and support files: [MS-WPRN] 2.2.6, and RFC 9110 for ranges."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from django.db import Error
from django.db.models import Q
from django.http import HttpRequest, HttpResponse, HttpResponseNotModified
from django.http.response import HttpResponseBase
from django.utils.http import content_disposition_header, parse_etags

from drivers.models import SupportFile
from drivers.storage import object_store
from drivers.storage.base import StorageError
from printers.models import WebPnp
from printers.models.webpnp import key_of
from printers.protocol import networks
from printers.runtime.database import in_database, write_in_database
from printers.runtime.threads import in_thread
from printers.serving.directory import Entry
from printers.serving.http import BlockingStream, address_of, text_response
from printers.webpnp.tasks import request_builds_for

logger = logging.getLogger(__name__)

_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)


class Download(NamedTuple):
    key: str
    size: int
    digest: str
    file_name: str
    allowed_networks: str


async def find_webpnp(entry: Entry | None, digest: str) -> Download | None:
    package = next((p for p in entry.packages if p.digest == digest), None) if entry else None
    if entry and package:
        name = f"{entry.name}-{package.architecture}.webpnp"
        return Download(key_of(digest), package.size, digest, name, entry.allowed_networks)
    return await in_database(_find_retired, digest)


def _find_retired(digest: str) -> Download | None:
    """Find a former download, whose URL a PC may have, unless its driver is rejected or deleted."""
    withdrawn = Q(Q(upload__is_rejected=True) | Q(upload=None), retired_at__isnull=False)
    package = WebPnp.objects.select_related("printer").filter(~withdrawn, digest=digest).last()
    if not package:
        return None
    allowed = package.printer.allowed_networks if package.printer else package.last_allowed_networks
    name = f"{package.printer_name}-{package.architecture}.webpnp"
    return Download(package.key, package.size, digest, name, allowed)


async def find_support_file(entry: Entry | None, sha256: str) -> Download | None:
    if not entry:
        return None
    file = await in_database(
        SupportFile.objects.filter(driver=entry.driver_id, sha256=sha256).first
    )
    return (
        Download(file.key, file.size, sha256, file.name, entry.allowed_networks) if file else None
    )


async def download_response(request: HttpRequest, download: Download | None) -> HttpResponseBase:
    if not download:
        return text_response(404, "There is no such file. Ask for the driver again.")
    if not networks.allows(download.allowed_networks, address_of(request)):
        return text_response(403, networks.REFUSAL)
    etag = f'"{download.digest}"'
    asked = request.headers
    headers = {"ETag": etag, "Accept-Ranges": "bytes", "Cache-Control": "private, max-age=86400"}
    known = {tag.removeprefix("W/") for tag in parse_etags(asked.get("If-None-Match", ""))}
    if known & {etag, "*"}:
        return HttpResponseNotModified(headers=headers)
    is_current = asked.get("If-Range", "") in ("", etag)
    part = byte_range(asked.get("Range", ""), download.size) if is_current else None
    if part is not None and not part:
        return HttpResponse(status=416, headers={"Content-Range": f"bytes */{download.size}"})
    if part:
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{download.size}"
    headers |= {
        "Content-Type": "application/octet-stream",
        "Content-Disposition": content_disposition_header(True, download.file_name) or "",
        "X-Content-Type-Options": "nosniff",
    }
    try:
        return await object_response(request, 206 if part else 200, headers, download, part)
    except StorageError:
        message = "The server cannot read the file from its storage. Try again shortly."
        return text_response(503, message, **{"Retry-After": "10"})


def byte_range(header: str, size: int) -> range | None:
    """Return the bytes that a Range header asks for.

    Return None if the header is to be ignored, and an empty range if it cannot be satisfied.
    """
    found = _RANGE.fullmatch(header.strip())
    first, last = found.groups() if found else ("", "")
    if not first:
        return range(max(size - int(last), 0), size) if last else None
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, size) if last else size)


async def object_response(
    request: HttpRequest,
    status: int,
    headers: Mapping[str, str],
    download: Download,
    part: range | None = None,
    prefix: bytes = b"",
) -> HttpResponseBase:
    """Return a response that streams `prefix` and then a stored object, or `part` of it.

    A missing or damaged object raises StorageError before anything is sent, so that the caller can
    still answer with an error.
    """
    part = part or range(download.size)
    headers = {**headers, "Content-Length": str(len(prefix) + len(part))}
    try:
        if await in_thread("downloads", object_store().size_of, download.key) != download.size:
            with suppress(Error):
                await write_in_database(request_builds_for, download.digest)
            raise StorageError(
                f"{download.file_name} is missing or damaged in storage ({download.key}). "
                "Run `wprn verify_storage`."
            )
    except StorageError as error:
        logger.error("%s", error)
        raise
    if request.method == "HEAD":
        return HttpResponse(status=status, headers=headers)
    return BlockingStream(_chunks(prefix, download.key, part), status=status, headers=headers)


def _chunks(prefix: bytes, key: str, part: range) -> Iterator[bytes]:
    if prefix:
        yield prefix
    try:
        yield from object_store().read(key, part.start, part.stop)
    except StorageError as error:
        logger.error("A download broke off: %s", error)
        raise
