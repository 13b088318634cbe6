"""Asks the device at an address what it is, by IPP and SNMP. Nothing is printed."""

import asyncio
import re
import socket
import string
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from printers.devices import link, snmp, transports
from printers.devices.device import Device, DeviceError, SnmpLogin, UnreachableError
from printers.driverless import Setup, traits_of
from printers.models import Printer
from printers.protocol import printer_mib
from printers.protocol._formats import best_language
from printers.protocol.addresses import plain_address
from printers.protocol.device_id import DeviceId
from printers.protocol.device_uri import DeviceUri
from printers.protocol.errors import FormatError
from printers.protocol.ipp import Group, clipped
from printers.protocol.ipp_codes import GroupTag
from printers.protocol.ipp_printer import Supply, supplies_of
from printers.protocol.printer_mib import Reading

T = TypeVar("T")

SECONDS = 3  # So that `wprn probe_device`, with its start and its matching, ends within five.
IPP_PORT = 631
RAW_PORTS = {"socket": 9100, "lpd": 515}
_PRINTS_WHAT_IT_GETS = {515, *range(9100, 9110)}
_PATHS = ("/ipp/print", "/ipp/printer", "/ipp", "/", "/ipp/lp", "/ipp/port1", "/printer", "/lp")
_WEB_SCHEMES = ("http", "https")
_SNMP_LANES = 4
_KNOCK_SECONDS = 1
# Not the event loop's own threads, whose end it would wait for.
_resolvers = ThreadPoolExecutor(4, "resolver")


@dataclass
class Found:
    """All of its text is the device's, and so is not to be trusted."""

    model: str = ""
    device_uri: str = ""
    location: str = ""
    colour: bool | None = None
    duplex: bool | None = None
    supplies: list[Supply] = field(default_factory=list)
    device_id: DeviceId = field(default_factory=DeviceId)
    other_names: list[str] = field(default_factory=list)
    answered_by: list[str] = field(default_factory=list)
    tls_uri: str = ""
    fingerprint: str = ""  # Of a certificate that no authority vouches for.
    warning: str = ""  # Why `device_uri` may take no jobs.
    language: str = ""  # The key of the best one that a socket or LPD device names.
    traits: dict[str, Any] = field(default_factory=dict)  # Of an IPP device.

    @property
    def driverless_fields(self) -> dict[str, str]:
        """Return what a new printer needs for conversion. An IPP device tells that itself."""
        words = {True: "yes", False: "no", None: ""}
        fields = {"can_color": words[self.colour], "can_duplex": words[self.duplex]}
        is_raw = DeviceUri.parse(self.device_uri).is_raw
        fields = fields | {"language": self.language} if is_raw and self.language else {}
        return {name: value for name, value in fields.items() if value}

    @property
    def setup(self) -> Setup:
        """Return how it would fare as a driverless printer."""
        fields = self.driverless_fields
        return Setup.of(Printer(device_uri=self.device_uri, device_traits=self.traits, **fields))

    @property
    def printer_fields(self) -> dict[str, str]:
        """As a new printer would have them."""
        fields = {
            "device_uri": self.device_uri,
            "location": self.location,
            "color": {True: "color", False: "mono", None: ""}[self.colour],
            "duplex": {True: "long-edge", False: "one-sided", None: ""}[self.duplex],
        }
        return {name: value for name, value in fields.items() if value}


@dataclass
class _IppAnswer:
    uri: DeviceUri
    described: Group
    fingerprint: bytes = b""


def check_address(address: str) -> None:
    """A link-local address may be a cloud's metadata service, and does not last on a device."""
    found = plain_address(address.partition("%")[0])
    if found.is_link_local or found.is_multicast or found.is_unspecified:
        raise FormatError(
            f"{found} is a link-local, multicast or empty address. Give the device one of your "
            "network's own."
        )


async def probe(address: str, ipp_port: int | None = None, login: SnmpLogin | None = None) -> Found:
    """Raises FormatError for a bad address, or if nothing answers there."""
    if re.match(r"\s*https?://[^@]*$", address, re.IGNORECASE):
        address = address.partition("#")[0]  # A browser's address may name a part of its page.
    given, deadline = DeviceUri.parse(address), asyncio.get_running_loop().time() + SECONDS
    # Only this one address is contacted, whatever the name stands for a moment later.
    ip = await _resolved(given.host, deadline)
    # A browser's address names the device's own web page, and says nothing of where jobs go.
    is_web_page = given.scheme in _WEB_SCHEMES and "ipp" not in given.resource.lower()
    is_named = "://" in address or bool(re.search(r"(^[^:]*|\]):[0-9]+\s*$", address))
    is_named = is_named and not (is_web_page and not given.explicit_port)
    candidates = _ipp_candidates(given, ipp_port, is_named, is_web_page)
    columns: snmp.Found = {}
    hints: list[str] = []
    *answers, _, open_ports = await asyncio.gather(
        *(_until(deadline, _ask_port(ip, uris, hints)) for uris in candidates),
        _until(deadline, _ask_snmp(ip, login or SnmpLogin(), columns)),
        _until(deadline, _open_ports(ip, given, is_named)),
    )
    reading = Reading(columns) if columns else None
    by_ipp = [each for each in answers if isinstance(each, _IppAnswer)]
    secure = next((each for each in by_ipp if each.uri.uses_tls), None)
    plain = next((each for each in by_ipp if not each.uri.uses_tls), None)
    answer = secure if secure and not secure.fingerprint else plain or secure
    uri = _uri_for_jobs(given, is_named, answer, cast(list[DeviceUri], open_ports or []))
    if not uri and not (answer or (reading and (given.is_raw or not is_named))):
        raise FormatError(hints[0] if hints else _why_nothing(given, reading))
    found = _described(answer.described if answer else Group(GroupTag.PRINTER), reading)
    found.answered_by = [name for name, each in (("IPP", answer), ("SNMP", reading)) if each]
    found.device_uri = str(
        uri or (given if given.is_raw else DeviceUri("socket", given.host, 9100, ""))
    )
    if not uri:
        found.warning = (
            f"{found.device_uri} took no connection, so jobs may not reach it. Check that printing "
            f"to this port is turned on at the device. {''.join(hints[:1])}"
        ).strip()
    elif not answer and is_named and uri.is_socket and uri.port not in _PRINTS_WHAT_IT_GETS:
        found.warning = (
            f"Port {uri.port} was not asked by IPP, because a raw port would print the question. "
            f"If it is an IPP port, enter ipp://{uri.address} instead."
        )
    if secure and secure.fingerprint:
        found.tls_uri, found.fingerprint = str(secure.uri), secure.fingerprint.hex()
    return found


def _uri_for_jobs(
    given: DeviceUri, is_named: bool, answer: _IppAnswer | None, open_ports: list[DeviceUri]
) -> DeviceUri | None:
    """Return the best URI that has answered. A socket or LPD URI that staff have named stays."""
    if answer and not (is_named and given.is_raw):
        return answer.uri
    return next(iter(open_ports), None)


def _why_nothing(given: DeviceUri, reading: Reading | None) -> str:
    if reading:
        return (
            f"The device at {given.host} answers by SNMP, but not by IPP on port {given.port}. "
            "Enter only its IP address, so that the other ports are tried."
        )
    return (
        f"Nothing at {given.host} answers by IPP or SNMP, or takes jobs. Check the address, "
        "that the device is on, and its SNMP community."
    )


async def _resolved(host: str, deadline: float) -> str:
    try:
        async with asyncio.timeout_at(deadline):
            loop = asyncio.get_running_loop()
            found = await loop.run_in_executor(_resolvers, socket.getaddrinfo, host, None)
    except OSError:
        raise FormatError(f"The name {host} cannot be resolved. Give the address.") from None
    addresses = [str(each[4][0]) for each in sorted(found, key=lambda f: f[0] != socket.AF_INET)]
    check_address(addresses[0])
    return addresses[0]


async def _until(deadline: float, asking: Awaitable[T]) -> T | None:
    with suppress(OSError, DeviceError):
        async with asyncio.timeout_at(deadline):
            return await asking
    return None


def _ipp_candidates(
    given: DeviceUri, ipp_port: int | None, is_named: bool, is_web_page: bool
) -> list[list[DeviceUri]]:
    """Return the URIs to try, as one list of paths for each port and scheme, the best first."""
    usual = [IPP_PORT] if given.is_raw else [IPP_PORT] * (not is_named) + [given.port]
    own_path = "" if given.is_raw or given.resource == "/" else given.resource
    paths = [own_path] * bool(own_path) + [*_PATHS] * (is_web_page or not own_path)
    candidates = []
    for port in dict.fromkeys([ipp_port] if ipp_port else usual):
        if port in _PRINTS_WHAT_IT_GETS or (given.is_raw and is_named and port == given.port):
            continue  # It would print the question.
        # A password that was typed for TLS is never sent without it.
        wants_tls = given.uses_tls and (is_named or bool(given.user))
        for scheme in ["ipps"] if wants_tls else ["ipp", "ipps"]:
            base = replace(given, scheme=scheme, explicit_port=None if port == 631 else port)
            candidates.append([replace(base, resource=path) for path in dict.fromkeys(paths)])
    return candidates


async def _ask_port(ip: str, uris: list[DeviceUri], hints: list[str]) -> _IppAnswer | None:
    """Ask at each path. If something answers but is of no use, `hints` gains the cause."""
    if not uris[0].uses_tls:
        return await _ask_ipp(ip, uris, hints)
    try:
        fingerprint = await link.fingerprint_at(ip, uris[0].port)
    except UnreachableError as error:
        if "handshake" in error.detail:
            hints.append(f"Port {uris[0].port} at {uris[0].host} takes connections. {error.detail}")
        return None
    if await link.is_trusted_at(ip, uris[0].port, uris[0].host):
        return await _ask_ipp(ip, uris, hints, fingerprint)
    # No password goes to a certificate that staff have not seen.
    anonymous = [replace(uri, user="", password="") for uri in uris]
    answer = await _ask_ipp(ip, anonymous, hints, fingerprint)
    return answer and replace(answer, fingerprint=fingerprint)


async def _ask_ipp(
    ip: str, uris: list[DeviceUri], hints: list[str], pin: bytes = b""
) -> _IppAnswer | None:
    refusals: list[transports.HttpError | transports.RefusalError] = []
    for uri in uris:
        try:
            device = Device(0, replace(uri, host=ip), uri.password, pin)
            return _IppAnswer(uri, await transports.describe_patiently(device, needs_media=False))
        except UnreachableError:
            break
        except (transports.HttpError, transports.RefusalError) as error:
            refusals.append(error)
        except DeviceError:
            continue
    if refusals:
        telling = next((each for each in refusals if each.code != 404), refusals[0])
        paths = ", ".join(uri.resource for uri in uris)
        hints.insert(
            0,
            f"Port {uris[0].port} at {uris[0].host} answers, but not as a printer at the path "
            f"{paths}. {telling.detail} The device's own web page shows its whole IPP address.",
        )
    return None


async def _ask_snmp(ip: str, login: SnmpLogin, found: snmp.Found) -> None:
    """The most telling values first and several at once, as a slow device gets to few of them."""
    columns = printer_mib.IDENTITY_COLUMNS + printer_mib.STATE_COLUMNS

    async def ask(version: str, delay: float) -> None:
        await asyncio.sleep(delay)
        if not found:
            lanes = (columns[at::_SNMP_LANES] for at in range(_SNMP_LANES))
            own = replace(login, version=version)
            reads = (snmp.read(ip, own, lane, SECONDS, found) for lane in lanes)
            await asyncio.gather(*reads, return_exceptions=True)

    # The second try is for a lost packet, and for a device that ignores version 2c.
    await asyncio.gather(ask(login.version or "2c", 0), ask(login.version or "1", _KNOCK_SECONDS))


async def _open_ports(ip: str, given: DeviceUri, is_named: bool) -> list[DeviceUri]:
    """A connection that carries no byte prints nothing."""

    async def knock(uri: DeviceUri) -> DeviceUri:
        (await link.Link.to(Device(0, replace(uri, host=ip), "", b""))).close()
        return uri

    usual = [
        DeviceUri(scheme, given.host, port, "/lp" if scheme == "lpd" else "")
        for scheme, port in RAW_PORTS.items()
    ]
    uris = ([given] if given.is_raw else []) if is_named else usual
    deadline = asyncio.get_running_loop().time() + _KNOCK_SECONDS
    return list(filter(None, await asyncio.gather(*(_until(deadline, knock(u)) for u in uris))))


def _described(by_ipp: Group, reading: Reading | None) -> Found:
    by_snmp = reading or Reading({})
    system = re.split("[;,]", by_snmp.first_text(printer_mib.SYSTEM_DESCRIPTION))[0][:255]
    listed = "" if by_snmp.description.lower().startswith("generic") else by_snmp.description
    model = clipped(by_ipp.text("printer-make-and-model"), 255).strip() or listed
    device_id = DeviceId.parse(
        by_ipp.text("printer-device-id") or by_snmp.first_text(*printer_mib.DEVICE_IDS)
    )
    if model and not _may_be_the_same(model, device_id.model):
        device_id = DeviceId()  # Firmware is often copied from another model, with its ID.
    colour, sides = by_ipp.number("color-supported"), by_ipp.texts("sides-supported")
    location = by_ipp.text("printer-location") or by_snmp.first_text(printer_mib.LOCATION)
    return Found(
        model=model or device_id.name or system,
        location=clipped(location, 255).strip(),
        colour=by_snmp.has_colour if colour is None else bool(colour),
        duplex=any(each.startswith("two") for each in sides) if sides else by_snmp.has_duplex,
        supplies=supplies_of(by_ipp) or by_snmp.supplies,
        device_id=device_id,
        language=best_language(device_id.language_names or by_snmp.languages),
        traits=traits_of(by_ipp.attributes),
        other_names=list(filter(None, [device_id.name, listed, system])),
    )


def _may_be_the_same(model: str, other: str) -> bool:
    """By their words that have digits. A series lacks the letters that end its models' names."""
    ours, theirs = (re.findall(r"[0-9]{2}[0-9a-z+]*", each.lower()) for each in (model, other))
    pairs = [(a, b) for a in ours for b in theirs]
    return not pairs or any(a == b or b == a.rstrip(string.ascii_lowercase) for a, b in pairs)
