"""Relays job operations to ipp, ipps, http and https devices."""

import base64
import re
from collections.abc import AsyncIterator, Callable
from urllib.parse import unquote

import aiohttp

from printers.devices.device import (
    CONNECT_SECONDS,
    Device,
    DeviceError,
    Document,
    connection_failure,
    stall_guard,
)
from printers.protocol import ipp, ipp_relay
from printers.protocol.ipp import IppError, Message
from printers.protocol.ipp_codes import (
    CARRIES_A_DOCUMENT,
    NAMES_A_JOB,
    GroupTag,
    Status,
    is_success,
)
from printers.protocol.ipp_requests import Addresses

_CUPS_QUEUE = re.compile(r"/(?:printers|classes)/([^/]+)", re.IGNORECASE)
_TIMEOUT = aiohttp.ClientTimeout(total=None, connect=CONNECT_SECONDS)
_HTTP_ADVICE = {
    401: "Check the user name and password; the device must take Basic authentication.",
    403: "Allow this server's address on the device.",
    404: "Check the path in the device URI; it is often /ipp/print.",
    426: "The device wants TLS: use ipps.",
}


async def relay(
    device: Device, request: Message, document: Document, addresses: Addresses
) -> Message:
    relayed = ipp_relay.request_for_device(request, device.uri.ipp_uri)
    if request.code in NAMES_A_JOB:
        await _check_job_is_ours(device, relayed)
    answer = await call(device, relayed, document if request.code in CARRIES_A_DOCUMENT else None)
    return ipp_relay.response_for_client(request, answer, addresses)


async def _check_job_is_ours(device: Device, relayed: Message) -> None:
    """CUPS numbers jobs across all its queues, and acts on any of them through any queue."""
    if queue := _queue_name(device.uri.ipp_uri):
        answer = await call(device, ipp_relay.owner_query(relayed))
        if answer.code >= Status.INTERNAL_ERROR:
            raise DeviceError(f"It answered Get-Job-Attributes with 0x{answer.code:04x}.")
        owner = _queue_name(answer.group(GroupTag.JOB).text("job-printer-uri"))
        if not is_success(answer.code) or owner not in ("", queue):
            raise IppError(Status.NOT_FOUND, "This printer has no such job.")


def _queue_name(uri: str) -> str:
    found = _CUPS_QUEUE.match(uri, max(uri.find("/", uri.find("//") + 2), 0))
    return unquote(found[1].partition("?")[0]).lower() if found else ""


async def call(
    device: Device,
    request: Message,
    document: Document | None = None,
    patience: float | None = None,
) -> Message:
    head = request.encode()
    headers = {"Content-Type": ipp.MEDIA_TYPE, "Accept-Encoding": "identity", "User-Agent": "WPRN"}
    if device.uri.user:
        credentials = base64.b64encode(f"{device.uri.user}:{device.password}".encode())
        headers["Authorization"] = f"Basic {credentials.decode()}"
    if document and document.size is not None:  # Some devices cannot take a chunked body.
        headers["Content-Length"] = str(len(head) + document.size)
    # A session for each call: devices drop idle connections, and a job cannot be sent twice.
    async with (
        stall_guard(patience) as progress,
        aiohttp.ClientSession(timeout=_TIMEOUT) as session,
    ):
        try:
            async with session.post(
                device.uri.web_url,
                data=_body(head, document, progress) if document else head,
                headers=headers,
                allow_redirects=False,
                ssl=aiohttp.Fingerprint(device.pin) if device.pin else True,
            ) as response:
                return await _read_answer(response)
        except aiohttp.ServerFingerprintMismatch as error:
            detail = f"Its certificate is not the pinned one. It presents {error.got.hex()}."
            raise DeviceError(detail) from error
        except aiohttp.ClientConnectorCertificateError as error:
            raise DeviceError(
                "Its certificate is not trusted. If it is self-signed, enter its SHA-256 "
                "fingerprint as the printer's certificate pin."
            ) from error
        except (aiohttp.ClientError, OSError) as error:
            raise connection_failure(error) from error


async def _body(
    head: bytes, document: Document, progress: Callable[[], None]
) -> AsyncIterator[bytes]:
    # If the client vanishes, this raises, and the device sees a request with no end.
    yield head
    while chunk := await document.read():
        progress()
        yield chunk
    progress()


async def _read_answer(response: aiohttp.ClientResponse) -> Message:
    if response.status != 200:
        detail = f"It answered HTTP {response.status}. {_HTTP_ADVICE.get(response.status, '')}"
        is_busy = response.status in (429, 503)
        raise DeviceError(detail.strip(), Status.BUSY if is_busy else Status.SERVICE_UNAVAILABLE)
    parser = ipp.Parser(ipp.RESPONSE_BYTES)
    try:
        async for chunk in response.content.iter_any():
            if answer := parser.feed(chunk):
                return answer
        raise ipp.cut_off()
    except IppError as error:
        raise DeviceError(f"Its answer is not IPP. {error}") from error
