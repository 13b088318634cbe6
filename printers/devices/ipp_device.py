"""Speaks IPP to ipp, ipps, http and https devices, in their version and with their login."""

import asyncio
import base64
import re
from urllib.parse import unquote, urlsplit

import h11
from django.core.cache import cache

from printers.devices.device import Device, DeviceError, Document, UnreachableError
from printers.devices.jobs import no_such_job
from printers.devices.link import Link
from printers.protocol import digest, ipp, ipp_relay
from printers.protocol.ipp import Group, IppError, Message, clipped, opening_group, values
from printers.protocol.ipp_codes import (
    CARRIES_A_DOCUMENT,
    NAMES_A_JOB,
    GroupTag,
    Operation,
    Status,
    Tag,
    is_success,
)
from printers.protocol.ipp_requests import VERSIONS, Addresses

VIA_MARK = "wprn-relay"  # By which a request that loops back is known.
_CUPS_QUEUE = re.compile(r"/(?:printers|classes)/([^/]+)", re.IGNORECASE)
_HTTP_ADVICE = {
    401: "Check the user name and password; the device must take Basic or Digest authentication.",
    403: "Allow this server's address on the device.",
    404: "Check the path in the device URI; it is often /ipp/print.",
    426: "The device wants TLS: use ipps.",
    508: "The device URI leads to a WPRN server. Give the real device's.",
}
_MAY_MEAN_ANOTHER_VERSION = (400, 500, 501, 505)
_GREETING_SECONDS = 5
_REMEMBERED_SECONDS = 600


class HttpError(DeviceError):
    def __init__(self, response: h11.Response) -> None:
        self.code = code = response.status_code
        detail = f"It answered HTTP {code}. {_HTTP_ADVICE.get(code, '')}".strip()
        super().__init__(detail, Status.BUSY if code in (429, 503) else Status.SERVICE_UNAVAILABLE)
        offers = (
            v.decode(errors="replace") for n, v in response.headers if n == b"www-authenticate"
        )
        self.challenge = digest.best_challenge(offers) if code == 401 else None


async def relay(
    device: Device, request: Message, document: Document, addresses: Addresses
) -> Message:
    relayed = ipp_relay.request_for_device(request, device.uri.ipp_uri, await _versions(device))
    if request.code in NAMES_A_JOB:
        await _check_job_is_ours(device, relayed)
    answer = await call(device, relayed, document if request.code in CARRIES_A_DOCUMENT else None)
    if answer.code == Status.VERSION_NOT_SUPPORTED:
        cache.delete(f"versions:{hash(device)}")
        raise DeviceError("It refused IPP {}.{}.".format(*relayed.version))
    return ipp_relay.response_for_client(request, answer, addresses)


async def describe(device: Device, *wanted: str) -> tuple[tuple[int, int], Group]:
    """Its attributes, and the newest version in which it gave them."""
    asked = {"requested-attributes": values(Tag.KEYWORD, *wanted)}
    for version in reversed(VERSIONS):
        try:
            request = _request(device, version, Operation.GET_PRINTER_ATTRIBUTES, asked)
            answer = await call(device, request)
        except DeviceError as error:
            is_other = isinstance(error, HttpError) and error.code not in _MAY_MEAN_ANOTHER_VERSION
            if is_other or isinstance(error, UnreachableError) or version == VERSIONS[0]:
                raise
            continue
        if answer.code not in (Status.VERSION_NOT_SUPPORTED, Status.BAD_REQUEST):
            break
    if not is_success(answer.code):
        raise DeviceError(refusal_in(answer))
    return version, answer.group(GroupTag.PRINTER)


def refusal_in(answer: Message) -> str:
    note = clipped(answer.operation_group.text("status-message"), 255)
    return f"It answered with IPP status 0x{answer.code:04x}. {note}".strip()


async def _versions(device: Device) -> list[tuple[int, int]]:
    """Asked beforehand, because a job that is refused for its version cannot be sent again."""
    if known := cache.get(key := f"versions:{hash(device)}"):
        return list(known)
    try:
        async with asyncio.timeout(2 * _GREETING_SECONDS):
            spoken, described = await describe(device, "ipp-versions-supported")
    except UnreachableError:
        raise
    except (DeviceError, TimeoutError):
        return [(1, 1)]  # The job itself may fare better, in the version that all should speak.
    listed = described.texts("ipp-versions-supported")
    known = [each for each in VERSIONS if each <= spoken and "{}.{}".format(*each) in listed]
    known = known or [each for each in VERSIONS if each == spoken or (1, 1) <= each <= spoken]
    cache.set(key, known, _REMEMBERED_SECONDS)
    return known


def _request(
    device: Device, version: tuple[int, int], operation: Operation, more: ipp.Attributes
) -> Message:
    target = {"printer-uri": values(Tag.URI, device.uri.ipp_uri)}
    return Message(version, operation, 1, [opening_group(target | more)])


async def _check_job_is_ours(device: Device, relayed: Message) -> None:
    """CUPS numbers jobs across all its queues, and acts on any of them through any queue."""
    if queue := _queue_name(device.uri.ipp_uri):
        answer = await call(device, ipp_relay.owner_query(relayed))
        if answer.code >= Status.INTERNAL_ERROR:
            raise DeviceError(f"It answered Get-Job-Attributes with 0x{answer.code:04x}.")
        owner = _queue_name(answer.group(GroupTag.JOB).text("job-printer-uri"))
        if not is_success(answer.code) or owner not in ("", queue):
            raise no_such_job()


def _queue_name(uri: str) -> str:
    found = _CUPS_QUEUE.match(uri, max(uri.find("/", uri.find("//") + 2), 0))
    return unquote(found[1].partition("?")[0]).lower() if found else ""


async def call(device: Device, request: Message, document: Document | None = None) -> Message:
    if not device.uri.user:
        return await _exchange(device, request, document)
    challenge = await _challenge(device, request.version)
    try:
        return await _exchange(device, request, document, _authorization(device, challenge))
    except HttpError as error:
        if error.code == 401:
            cache.delete(f"basic:{hash(device)}")
        if document or challenge or not error.challenge:
            raise
        return await _exchange(device, request, None, _authorization(device, error.challenge))


async def _challenge(device: Device, version: tuple[int, int]) -> digest.Challenge | None:
    """Drawn out by a harmless request, as a document can be sent only once."""
    if cache.get(key := f"basic:{hash(device)}"):
        return None
    try:
        await _exchange(device, _request(device, version, Operation.VALIDATE_JOB, {}), None)
    except HttpError as error:
        if error.challenge:
            return error.challenge
        if error.code != 401:  # It may yet want Digest, and so must not be sent the password.
            raise
    cache.set(key, True, _REMEMBERED_SECONDS)
    return None


def _authorization(device: Device, challenge: digest.Challenge | None) -> str:
    if challenge:
        return digest.answer(challenge, device.uri.user, device.password, _target(device))
    return f"Basic {base64.b64encode(f'{device.uri.user}:{device.password}'.encode()).decode()}"


def _target(device: Device) -> str:
    return device.uri.web_url.partition(urlsplit(device.uri.web_url).netloc)[2]


async def _exchange(
    device: Device, request: Message, document: Document | None, authorization: str = ""
) -> Message:
    # Not an HTTP client library: those stop sending once an answer comes, which may be early.
    http, link = h11.Connection(h11.CLIENT), await Link.to(device)
    sending = asyncio.create_task(_send(link, http, device, request, document, authorization))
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
        if sending.done() and not sending.exception():
            link.close()
        return answer
    finally:
        link.reset()
        for task in (sending, answering):
            task.cancel()
        await asyncio.gather(sending, answering, return_exceptions=True)


async def _send(
    link: Link,
    http: h11.Connection,
    device: Device,
    request: Message,
    document: Document | None,
    authorization: str,
) -> None:
    async def send(event: h11.Event) -> None:
        await link.send(http.send_with_data_passthrough(event) or [])

    url, head = urlsplit(device.uri.web_url), request.encode()
    headers = {"Host": url.netloc, "Content-Type": ipp.MEDIA_TYPE, "Via": f"1.1 {VIA_MARK}"}
    if authorization:
        headers["Authorization"] = authorization
    if (size := document.size if document else 0) is None:
        headers["Transfer-Encoding"] = "chunked"
    else:
        headers["Content-Length"] = str(len(head) + size)
    pairs = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send(h11.Request(method="POST", target=_target(device), headers=pairs))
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
                if event.status_code != 200:
                    raise HttpError(event)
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
