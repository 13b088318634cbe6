"""Asks the device at an address what it is, by IPP and SNMP. Nothing is printed."""

import asyncio
import re
import socket
import string
from collections.abc import Awaitable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TypeVar

from printers.devices import link, snmp, transports
from printers.devices.device import Device, DeviceError, SnmpLogin, UnreachableError
from printers.protocol import printer_mib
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
_PATHS = ("/ipp/print", "/ipp/printer", "/ipp", "/")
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
    given, deadline = DeviceUri.parse(address), asyncio.get_running_loop().time() + SECONDS
    # Only this one address is contacted, whatever the name stands for a moment later.
    ip = await _resolved(given.host, deadline)
    is_named = "://" in address or bool(re.search(r"(^[^:]*|\]):[0-9]+\s*$", address))
    ipp_uris = _ipp_uris(given, ipp_port, is_named)
    columns: snmp.Found = {}
    plain, secure, _, open_ports = await asyncio.gather(
        _until(deadline, _ask_ipp(ip, [uri for uri in ipp_uris if not uri.uses_tls])),
        _until(deadline, _ask_ipps(ip, [uri for uri in ipp_uris if uri.uses_tls])),
        _until(deadline, _ask_snmp(ip, login or SnmpLogin(), columns)),
        _until(deadline, _open_ports(ip, given, is_named)),
    )
    reading = Reading(columns) if columns else None
    answer = secure if secure and not secure.fingerprint else plain or secure
    if not (answer or reading or open_ports):
        raise FormatError(
            f"Nothing at {given.host} answers by IPP or SNMP, or takes jobs. Check the address, "
            "that the device is on, and its SNMP community."
        )
    found = _described(answer.described if answer else Group(GroupTag.PRINTER), reading)
    found.answered_by = [name for name, each in (("IPP", answer), ("SNMP", reading)) if each]
    if answer and not (is_named and given.is_raw):
        found.device_uri = str(answer.uri)
    else:
        found.device_uri = str(open_ports[0] if open_ports else given)
    if secure and secure.fingerprint:
        found.tls_uri, found.fingerprint = str(secure.uri), secure.fingerprint.hex()
    return found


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


def _ipp_uris(given: DeviceUri, ipp_port: int | None, is_named: bool) -> list[DeviceUri]:
    port = ipp_port or (IPP_PORT if given.is_raw else given.port)
    if port in _PRINTS_WHAT_IT_GETS or (given.is_raw and is_named and port == given.port):
        return []  # It would print the question.
    paths = [given.resource] if given.resource and not given.is_raw else _PATHS
    return [
        replace(given, scheme=scheme, explicit_port=None if port == 631 else port, resource=path)
        for scheme in (["ipps"] if given.uses_tls else ["ipp", "ipps"])
        for path in paths
    ]


async def _ask_ipp(ip: str, uris: list[DeviceUri], pin: bytes = b"") -> _IppAnswer | None:
    for uri in uris:
        try:
            device = Device(0, replace(uri, host=ip), uri.password, pin)
            return _IppAnswer(uri, (await transports.describe(device, "all"))[1])
        except UnreachableError:
            break
        except DeviceError:
            continue
    return None


async def _ask_ipps(ip: str, uris: list[DeviceUri]) -> _IppAnswer | None:
    if not uris:
        return None
    fingerprint = await link.fingerprint_at(ip, uris[0].port)
    if not await link.is_trusted_at(ip, uris[0].port, uris[0].host):
        # No password goes to a certificate that staff have not seen.
        anonymous = [replace(uri, user="", password="") for uri in uris]
        answer = await _ask_ipp(ip, anonymous, fingerprint)
        return answer and replace(answer, fingerprint=fingerprint)
    return await _ask_ipp(ip, uris, fingerprint)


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
        other_names=list(filter(None, [device_id.name, listed, system])),
    )


def _may_be_the_same(model: str, other: str) -> bool:
    """By their words that have digits. A series lacks the letters that end its models' names."""
    ours, theirs = (re.findall(r"[0-9]{2}[0-9a-z+]*", each.lower()) for each in (model, other))
    pairs = [(a, b) for a in ours for b in theirs]
    return not pairs or any(a == b or b == a.rstrip(string.ascii_lowercase) for a, b in pairs)
