"""Downloads of .webpnp and support files: [MS-WPRN] 2.2.6, and RFC 9110 for ranges."""

import asyncio
import logging
import re
from collections.abc import AsyncGenerator, Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from typing import NamedTuple, TypeVar

from django.utils.http import content_disposition_header, parse_etags

from drivers.models import SupportFile
from drivers.storage import StorageError, object_store
from printers import networks
from printers.database import in_database
from printers.endpoints.directory import Entry
from printers.endpoints.exchange import Exchange
from printers.models import WebPnp
from printers.models.webpnp import key_of

logger = logging.getLogger(__name__)

T = TypeVar("T")
_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
# Threads of their own, so that slow storage holds up nothing else.
_readers = ThreadPoolExecutor(32, "storage")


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
    package = WebPnp.objects.select_related("printer").filter(digest=digest).last()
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


async def send_download(exchange: Exchange, download: Download | None) -> None:
    if not download:
        return await exchange.reply_text(404, "There is no such file. Ask for the driver again.")
    if not networks.allows(download.allowed_networks, exchange.address):
        return await exchange.reply_text(403, networks.REFUSAL)
    etag = f'"{download.digest}"'
    headers = {"ETag": etag, "Accept-Ranges": "bytes", "Cache-Control": "private, max-age=86400"}
    known = {tag.removeprefix("W/") for tag in parse_etags(exchange.header("if-none-match"))}
    if known & {etag, "*"}:
        await exchange.start(304, headers)
        return await exchange.write()
    is_current = exchange.header("if-range") in ("", etag)
    part = byte_range(exchange.header("range"), download.size) if is_current else None
    if part is not None and not part:
        return await exchange.reply(416, {"Content-Range": f"bytes */{download.size}"})
    if part:
        headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{download.size}"
    headers |= {
        "Content-Type": "application/octet-stream",
        "Content-Disposition": content_disposition_header(True, download.file_name) or "",
        "X-Content-Type-Options": "nosniff",
    }
    try:
        await send_object(exchange, 206 if part else 200, headers, download, part)
    except StorageError:
        await exchange.reply_text(
            503, "Storage failed. Try again shortly.", **{"Retry-After": "10"}
        )


def byte_range(header: str, size: int) -> range | None:
    """None where the header is to be ignored, and an empty range where it cannot be satisfied."""
    found = _RANGE.fullmatch(header.strip())
    first, last = found.groups() if found else ("", "")
    if not first:
        return range(max(size - int(last), 0), size) if last else None
    if last and int(last) < int(first):
        return None
    return range(int(first), min(int(last) + 1, size) if last else size)


async def send_object(
    exchange: Exchange,
    status: int,
    headers: Mapping[str, str],
    download: Download,
    part: range | None = None,
    prefix: bytes = b"",
) -> None:
    """Raises StorageError only while nothing has been sent, so the caller can still answer."""
    part = part or range(download.size)
    headers = {**headers, "Content-Length": str(len(prefix) + len(part))}
    try:
        size = await _in_thread(object_store().size_of, download.key)
        if size != download.size:
            raise StorageError(f"{download.key} is missing or damaged. Run `wprn verify_storage`.")
    except StorageError as error:
        logger.error("%s", error)
        raise
    await exchange.start(status, headers)
    if exchange.method == "HEAD":
        return await exchange.write()
    if prefix:
        await exchange.write(prefix, more=True)
    try:
        async with aclosing(_read(download.key, part)) as chunks:
            await exchange.stream(chunks)
    except StorageError as error:
        # The server drops the connection, and the client sees less than Content-Length.
        logger.error("A download broke off: %s", error)


async def _read(key: str, part: range) -> AsyncGenerator[bytes, None]:
    chunks = object_store().read(key, part.start, part.stop)
    while chunk := await _in_thread(lambda: next(chunks, b"")):
        yield chunk


async def _in_thread(work: Callable[..., T], *args: object) -> T:
    return await asyncio.get_running_loop().run_in_executor(_readers, work, *args)
