"""Relays job operations to ipp, ipps, http and https devices."""

import asyncio
import base64
import re
from urllib.parse import unquote, urlsplit

import h11

from printers.devices.device import Device, DeviceError, Document
from printers.devices.link import Link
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

VIA_MARK = "wprn-relay"  # By which a request that loops back is known.
_CUPS_QUEUE = re.compile(r"/(?:printers|classes)/([^/]+)", re.IGNORECASE)
_HTTP_ADVICE = {
    401: "Check the user name and password; the device must take Basic authentication.",
    403: "Allow this server's address on the device.",
    404: "Check the path in the device URI; it is often /ipp/print.",
    426: "The device wants TLS: use ipps.",
    508: "The device URI leads to a WPRN server. Give the real device's.",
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


async def call(device: Device, request: Message, document: Document | None = None) -> Message:
    # Not an HTTP client library: those stop sending once an answer comes, which may be early.
    http, link = h11.Connection(h11.CLIENT), await Link.to(device)
    sending = asyncio.create_task(_send(link, http, device, request, document))
    answering = asyncio.create_task(_read_answer(link, http))
    try:
        await asyncio.wait([sending, answering], return_when=asyncio.FIRST_COMPLETED)
        if not answering.done():
            await sending
        answer = await link.patiently(answering)
        if document and is_success(answer.code):
            await sending
            if not link.is_closed:
                await link.flush()
        return answer
    finally:
        # A device that is cut off here sees a request with no end, and so no whole job.
        link.close()
        for task in (sending, answering):
            task.cancel()
        await asyncio.gather(sending, answering, return_exceptions=True)


async def _send(
    link: Link, http: h11.Connection, device: Device, request: Message, document: Document | None
) -> None:
    async def send(event: h11.Event) -> None:
        await link.send(http.send_with_data_passthrough(event) or [])

    url, head = urlsplit(device.uri.web_url), request.encode()
    headers = {"Host": url.netloc, "Content-Type": ipp.MEDIA_TYPE, "Via": f"1.1 {VIA_MARK}"}
    if device.uri.user:
        credentials = base64.b64encode(f"{device.uri.user}:{device.password}".encode())
        headers["Authorization"] = f"Basic {credentials.decode()}"
    if (size := document.size if document else 0) is None:
        headers["Transfer-Encoding"] = "chunked"
    else:
        headers["Content-Length"] = str(len(head) + size)
    target = device.uri.web_url.partition(url.netloc)[2]
    await send(h11.Request(method="POST", target=target, headers=list(headers.items())))
    await send(h11.Data(head))
    while document and (chunk := await document.read()):
        await send(h11.Data(chunk))
    await send(h11.EndOfMessage())


async def _read_answer(link: Link, http: h11.Connection) -> Message:
    parser = ipp.Parser(ipp.RESPONSE_BYTES)
    try:
        while True:
            event = http.next_event()
            if event is h11.NEED_DATA:
                http.receive_data(await link.receive())
            elif isinstance(event, h11.Response):
                _check_status(event.status_code)
            elif isinstance(event, h11.Data):
                if answer := parser.feed(event.data):
                    return answer
            elif not isinstance(event, h11.InformationalResponse):
                raise ipp.cut_off()
    except DeviceError:
        raise
    except (IppError, h11.RemoteProtocolError) as error:
        raise DeviceError(
            "It gave no IPP answer. Check the URI's scheme, port and path."
        ) from error


def _check_status(status: int) -> None:
    if status != 200:
        detail = f"It answered HTTP {status}. {_HTTP_ADVICE.get(status, '')}".strip()
        is_busy = status in (429, 503)
        raise DeviceError(detail, Status.BUSY if is_busy else Status.SERVICE_UNAVAILABLE)
