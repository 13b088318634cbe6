"""Sends IPP requests to a device, in an IPP version that it speaks and with its login."""

import asyncio
import base64
from urllib.parse import urlsplit

import h11
from django.core.cache import cache

from printers.devices.device import Device, DeviceError, UnreachableError
from printers.devices.link import Link
from printers.protocol import ipp
from printers.protocol.device import digest, identity
from printers.protocol.ipp import Group, IppError, Message, clipped, opening_group, values
from printers.protocol.ipp.codes import GroupTag, Operation, Status, Tag, is_success
from printers.protocol.ipp.lenient import read_answer
from printers.protocol.ipp.requests import VERSIONS

VIA_MARK = "wprn-relay"  # Sent in the Via header, so that WPRN recognizes its own requests.
_HTTP_ADVICE = {
    401: "Check the user name and password. WPRN supports Basic and Digest authentication.",
    403: "Allow this server's address on the device.",
    404: "Check the path in the device address. It is often /ipp/print.",
    426: "It requires TLS. Start the device address with ipps://.",
    508: "The device address leads to a WPRN server. Enter the real device's address.",
}
_MAY_MEAN_ANOTHER_VERSION = (400, 500, 501, 505)
_VERSIONS_TIMEOUT_SECONDS = 10
_CACHE_SECONDS = 600
_REST_OF_ANSWER_SECONDS = 1
_DESCRIPTION_SECONDS = 8
_STATE = ("printer-state", "printer-state-reasons", "printer-is-accepting-jobs")
_BASICS = (
    *_STATE,
    *identity.DEVICE_ATTRIBUTES,
    *("printer-state-message", "printer-make-and-model", "document-format-supported"),
    *(f"marker-{each}" for each in ("names", "levels", "types", "low-levels", "high-levels")),
)
# Some devices refuse, garble or never finish a long answer, so each query asks for less.
_QUERIES = (("all", "media-col-database"), ("all",), _BASICS, _STATE)


class HttpError(DeviceError):
    """The device has answered with an HTTP status other than 200."""

    def __init__(self, response: h11.Response) -> None:
        self.code = code = response.status_code
        detail = f"The device answered HTTP {code}. {_HTTP_ADVICE.get(code, '')}".strip()
        super().__init__(detail, Status.BUSY if code in (429, 503) else Status.SERVICE_UNAVAILABLE)
        offers = (
            v.decode(errors="replace") for n, v in response.headers if n == b"www-authenticate"
        )
        self.challenge = digest.best_challenge(offers) if code == 401 else None


class RefusalError(DeviceError):
    """The device has answered a query with an IPP error."""

    def __init__(self, answer: Message) -> None:
        self.code = answer.code
        status = Status.BUSY if answer.code == Status.BUSY else Status.SERVICE_UNAVAILABLE
        super().__init__(refusal_in(answer), status)


async def describe(device: Device, *wanted: str) -> tuple[tuple[int, int], Group]:
    """Return the newest IPP version in which the device answers, and the `wanted` attributes."""
    asked = {"requested-attributes": values(Tag.KEYWORD, *wanted)}
    for version in reversed(VERSIONS):
        try:
            request = request_for(device, version, Operation.GET_PRINTER_ATTRIBUTES, asked)
            answer = await call(device, request)
        except DeviceError as error:
            if _is_final(error) or version == VERSIONS[0]:
                raise
            continue
        if answer.code not in (Status.VERSION_NOT_SUPPORTED, Status.BAD_REQUEST):
            break
    if not is_success(answer.code):
        raise RefusalError(answer)
    return version, answer.group(GroupTag.PRINTER)


async def describe_patiently(device: Device, needs_media: bool = True) -> Group:
    """Return the fullest description that the device will give, asking for less after a failure.

    The query that worked is cached, so later polls start with that query.
    """
    key = f"question:{hash(device)}"
    described: Group | None = None
    failure = DeviceError("The device gave no IPP answer.")
    timeouts = 0
    first = cache.get(key, 0) if needs_media else 1
    for at in range(first, len(_QUERIES)):
        if timeouts and _QUERIES[at] != _BASICS:
            continue  # A silent device gets one more query, and then counts as off.
        try:
            async with asyncio.timeout(_DESCRIPTION_SECONDS):
                _, answer = await describe(device, *_QUERIES[at])
        except TimeoutError:
            timeouts += 1
            failure = DeviceError(f"The device did not answer in {_DESCRIPTION_SECONDS} seconds.")
        except DeviceError as error:
            if _is_final(error) or error.status == Status.BUSY:
                raise
            failure = error
        else:
            # An earlier, truncated answer may hold capabilities that this shorter answer lacks.
            earlier = described.attributes if described else {}
            described = Group(GroupTag.PRINTER, earlier | answer.attributes)
            if "printer-state" in answer.attributes:
                if at != first and not earlier:
                    cache.set(key, at, _CACHE_SECONDS)
                break
    if described is None:
        raise failure
    return described


def _is_final(error: DeviceError) -> bool:
    """Return whether asking in another way would meet the same error."""
    is_other = isinstance(error, HttpError) and error.code not in _MAY_MEAN_ANOTHER_VERSION
    is_unknown = isinstance(error, RefusalError) and error.code == Status.NOT_FOUND
    return is_other or is_unknown or isinstance(error, UnreachableError)


def blames_settings(error: Exception) -> bool:
    """Return whether staff can cure the error by correcting the device's address or password."""
    if isinstance(error, RefusalError):
        return error.code in (Status.NOT_FOUND, Status.NOT_AUTHENTICATED)
    return isinstance(error, HttpError) and error.code in _HTTP_ADVICE


def refusal_in(answer: Message) -> str:
    """Return a message for staff about an answer that has an IPP error status."""
    note = clipped(answer.operation_group.text("status-message"), 255)
    status = f"IPP status 0x{answer.code:04x}"
    if answer.code in list(Status):
        status = f"{Status(answer.code).name.replace('_', ' ').lower()}, {status}"
    return f"The device refused the request ({status}). {note}".strip()


async def versions_of(device: Device) -> list[tuple[int, int]]:
    """Return the IPP versions that the device speaks. Asking first saves sending a job twice."""
    key = f"versions:{hash(device)}"
    if known := cache.get(key):
        return list(known)
    try:
        async with asyncio.timeout(_VERSIONS_TIMEOUT_SECONDS):
            spoken, described = await describe(device, "ipp-versions-supported")
    except UnreachableError:
        raise
    except (DeviceError, TimeoutError):
        return [(1, 1)]  # The job may still succeed, in the version that every device should speak.
    listed = described.texts("ipp-versions-supported")
    known = [each for each in VERSIONS if each <= spoken and "{}.{}".format(*each) in listed]
    known = known or [each for each in VERSIONS if each == spoken or (1, 1) <= each <= spoken]
    cache.set(key, known, _CACHE_SECONDS)
    return known


def forget_versions(device: Device) -> None:
    cache.delete(f"versions:{hash(device)}")


def request_for(
    device: Device, version: tuple[int, int], operation: Operation, more: ipp.Attributes
) -> Message:
    target = {"printer-uri": values(Tag.URI, device.uri.ipp_uri)}
    return Message(version, operation, 1, [opening_group(target | more)])


async def call(device: Device, request: Message) -> Message:
    """Send a request that has no document, and return the answer."""
    authorization = await authorization_for(device, request.version)
    try:
        return await _exchange(device, request, authorization)
    except HttpError as error:
        forget_login(device, error)
        if not (authorization.startswith("Basic") and error.challenge):
            raise
        return await _exchange(device, request, _authorization(device, error.challenge))


async def authorization_for(device: Device, version: tuple[int, int]) -> str:
    """Return the Authorization header for the next request, or "" if the device has no login."""
    return _authorization(device, await _challenge(device, version)) if device.uri.user else ""


def forget_login(device: Device, error: HttpError) -> None:
    """After a refused login, find out anew which kind of authentication the device wants."""
    if error.code == 401:
        cache.delete(f"basic:{hash(device)}")


async def _challenge(device: Device, version: tuple[int, int]) -> digest.Challenge | None:
    """Return the device's Digest challenge, or None if Basic authentication is to be used.

    The challenge is fetched with a harmless request, so that no document is sent only to be
    refused.
    """
    key = f"basic:{hash(device)}"
    if cache.get(key):
        return None
    try:
        await _exchange(device, request_for(device, version, Operation.VALIDATE_JOB, {}), "")
    except HttpError as error:
        if error.challenge:
            return error.challenge
        # The device may still want Digest, so it must not be sent the password by Basic.
        if error.code != 401:
            raise
    cache.set(key, True, _CACHE_SECONDS)
    return None


def _authorization(device: Device, challenge: digest.Challenge | None) -> str:
    if challenge:
        return digest.answer(challenge, device.uri.user, device.password, _target(device))
    return f"Basic {base64.b64encode(f'{device.uri.user}:{device.password}'.encode()).decode()}"


def _target(device: Device) -> str:
    return device.uri.web_url.partition(urlsplit(device.uri.web_url).netloc)[2]


async def _exchange(device: Device, request: Message, authorization: str) -> Message:
    http = h11.Connection(h11.CLIENT)
    link = await Link.to(device)
    try:
        await link.send(head_of(http, device, request, 0, authorization))
        answer = await link.patiently(read_ipp_answer(link, http))
        link.close()
        return answer
    finally:
        link.reset()


def head_of(
    http: h11.Connection, device: Device, request: Message, document_size: int, authorization: str
) -> bytes:
    """Return all that is sent before the document."""
    encoded = request.encode()
    headers = {
        "Host": urlsplit(device.uri.web_url).netloc,
        "Content-Type": ipp.MEDIA_TYPE,
        # Some devices accept no chunked request.
        "Content-Length": str(len(encoded) + document_size),
        "Via": f"1.1 {VIA_MARK}",
    }
    if authorization:
        headers["Authorization"] = authorization
    pairs = [(name.encode(), value.encode()) for name, value in headers.items()]
    return http.send(h11.Request(method="POST", target=_target(device), headers=pairs)) + encoded


async def read_ipp_answer(link: Link, http: h11.Connection) -> Message:
    """Return what can be read of the answer. A device may print, and yet send malformed IPP."""
    parser: ipp.Parser | None = ipp.Parser(ipp.RESPONSE_BYTES)
    body = bytearray()
    try:
        while len(body) < ipp.RESPONSE_BYTES:
            event = http.next_event()
            if event is h11.NEED_DATA:
                # Once the answer is malformed, nothing in it tells where it ends.
                async with asyncio.timeout(None if parser else _REST_OF_ANSWER_SECONDS):
                    http.receive_data(await link.receive())
            elif isinstance(event, h11.Response):
                if event.status_code != 200:
                    raise HttpError(event)
            elif isinstance(event, h11.Data):
                body += event.data
                try:
                    if parser and parser.feed(event.data):
                        break
                except IppError:
                    parser = None
            elif not isinstance(event, h11.InformationalResponse):
                break
    except (TimeoutError, h11.RemoteProtocolError):
        pass
    except DeviceError:
        if not read_answer(bytes(body)):
            raise
    if answer := read_answer(bytes(body)):
        return answer
    raise DeviceError("The device gave no IPP answer. Check its address, port and path.")
