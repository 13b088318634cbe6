"""Asks the device at an address what it is, by IPP and SNMP. Nothing is printed."""

import asyncio
import re
import socket
import string
from collections.abc import Awaitable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar, cast

from django.conf import settings

from printers.devices import link, snmp
from printers.devices.device import Device, DeviceError, SnmpLogin, UnreachableError
from printers.devices.transports import ipp_client
from printers.driverless.setup import Setup, traits_of
from printers.models import Printer
from printers.protocol.device import conditions, printer_mib
from printers.protocol.device.device_id import DeviceId
from printers.protocol.device.printer_mib import Reading
from printers.protocol.device.uri import DeviceUri
from printers.protocol.documents.formats import best_language
from printers.protocol.errors import FormatError
from printers.protocol.ipp import Group, clipped
from printers.protocol.ipp.codes import GroupTag
from printers.protocol.ipp.printer import Supply, supplies_of
from printers.protocol.networks import plain_address
from printers.runtime.threads import in_thread

T = TypeVar("T")

# The time limit of a probe. With start-up and matching, `wprn probe_device` ends in five seconds.
SECONDS = 3
IPP_PORT = 631
RAW_PORTS = {"socket": 9100, "lpd": 515}
_RAW_PRINTING_PORTS = {515, *range(9100, 9110)}  # These would print an IPP request.
_PATHS = ("/ipp/print", "/ipp/printer", "/ipp", "/", "/ipp/lp", "/ipp/port1", "/printer", "/lp")
_WEB_SCHEMES = ("http", "https")
_PARALLEL_SNMP_READS = 4
_PORT_CHECK_SECONDS = 1
# DNS lookups get their own threads, because the event loop waits for its default threads when it
# closes, and a lookup that hangs would delay the probe's end.


@dataclass
class Found:
    """What a probe has learned. All the text comes from the device, so it cannot be trusted."""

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
    fingerprint: str = ""  # The SHA-256 of the device's certificate, if that is not trusted.
    warning: str = ""  # Why `device_uri` may take no jobs.
    language: str = ""  # The best language that a socket or LPD device says it prints.
    traits: dict[str, Any] = field(default_factory=dict)  # Only an IPP device has any.

    @property
    def driverless_fields(self) -> dict[str, str]:
        """Return the fields that a new printer needs for conversion. An IPP device needs none."""
        words = {True: "yes", False: "no", None: ""}
        fields = {"can_color": words[self.colour], "can_duplex": words[self.duplex]}
        is_raw = DeviceUri.parse(self.device_uri).is_raw
        if not (is_raw and self.language):
            return {}
        fields["language"] = self.language
        return {name: value for name, value in fields.items() if value}

    @property
    def setup(self) -> Setup:
        """Return the setup that a driverless printer would have with this device."""
        fields = self.driverless_fields
        return Setup.of(Printer(device_uri=self.device_uri, device_traits=self.traits, **fields))

    @property
    def printer_fields(self) -> dict[str, str]:
        """Return the field values for a new printer with this device."""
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
    """Raise FormatError for an IP address that must not be probed.

    A link-local address may be a cloud's metadata service, and a device does not keep one for long.
    """
    found = plain_address(address.partition("%")[0])
    if found.is_link_local or found.is_multicast or found.is_unspecified:
        raise FormatError(
            f"{found} is a link-local, multicast or empty address. Give the device an address "
            "on your network, and enter that."
        )


async def probe(address: str, ipp_port: int | None = None, login: SnmpLogin | None = None) -> Found:
    """Return what the device at this address says about itself.

    Raise FormatError if the address is not valid, or if nothing answers there.
    """
    if re.match(r"\s*https?://[^@]*$", address, re.IGNORECASE):
        address = address.partition("#")[0]  # An address copied from a browser may have a fragment.
    given = DeviceUri.parse(address)
    deadline = asyncio.get_running_loop().time() + SECONDS
    # Resolve the name once, so that only the checked address is contacted even if DNS changes.
    ip = await _resolved(given.host, deadline)
    # A browser's address names the device's own web page, and says nothing of where jobs go.
    is_web_page = given.scheme in _WEB_SCHEMES and "ipp" not in given.resource.lower()
    # Whether staff gave a scheme or a port, and not only a host.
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
        raise FormatError(hints[0] if hints else _why_not_found(given, reading))
    found = _described(answer.described if answer else Group(GroupTag.PRINTER), reading)
    found.answered_by = [name for name, each in (("IPP", answer), ("SNMP", reading)) if each]
    found.device_uri = str(
        uri or (given if given.is_raw else DeviceUri("socket", given.host, 9100, ""))
    )
    if not uri:
        found.warning = (
            f"{found.device_uri} accepted no connection, so jobs may not print. Check that "
            f"printing to this port is turned on at the device. {''.join(hints[:1])}"
        ).strip()
    elif not answer and is_named and uri.is_socket and uri.port not in _RAW_PRINTING_PORTS:
        found.warning = (
            f"Port {uri.port} was not tested for IPP, because a raw port would print the test. "
            f"If it is an IPP port, enter ipp://{uri.address} instead."
        )
    if secure and secure.fingerprint:
        found.tls_uri, found.fingerprint = str(secure.uri), secure.fingerprint.hex()
    return found


def _uri_for_jobs(
    given: DeviceUri, is_named: bool, answer: _IppAnswer | None, open_ports: list[DeviceUri]
) -> DeviceUri | None:
    """Return the best URI that has answered. A socket or LPD URI that staff gave is kept."""
    if answer and not (is_named and given.is_raw):
        return answer.uri
    return next(iter(open_ports), None)


def _why_not_found(given: DeviceUri, reading: Reading | None) -> str:
    if reading:
        return (
            f"The device at {given.host} answers by SNMP, but not by IPP on port {given.port}. "
            "Enter only its IP address, so that the other ports are tried."
        )
    if not settings.SNMP:
        return (
            f"Nothing at {given.host} answers by IPP, or accepts jobs. Check the address, and that "
            "the device is on. SNMP was not tried, because it is turned off for this server."
        )
    return (
        f"Nothing at {given.host} answers by IPP or SNMP, or accepts jobs. Check the address, "
        "that the device is on, and its SNMP community."
    )


async def _resolved(host: str, deadline: float) -> str:
    try:
        async with asyncio.timeout_at(deadline):
            found = await in_thread("resolving", socket.getaddrinfo, host, None)
    except OSError:
        raise FormatError(f"{host} is not in DNS. Enter the device's IP address.") from None
    addresses = [str(each[4][0]) for each in sorted(found, key=lambda f: f[0] != socket.AF_INET)]
    check_address(addresses[0])
    return addresses[0]


async def _until(deadline: float, asking: Awaitable[T]) -> T | None:
    """Return the result of `asking`, or None if the device fails or the deadline passes."""
    with suppress(OSError, DeviceError):
        async with asyncio.timeout_at(deadline):
            return await asking
    return None


def _ipp_candidates(
    given: DeviceUri, ipp_port: int | None, is_named: bool, is_web_page: bool
) -> list[list[DeviceUri]]:
    """Return the URIs to try, as one list of paths for each port and scheme, the best first."""
    if ipp_port:
        ports = [ipp_port]
    elif given.is_raw:
        ports = [IPP_PORT]
    elif is_named:
        ports = [given.port]
    else:
        ports = [IPP_PORT, given.port]
    own_path = "" if given.is_raw or given.resource == "/" else given.resource
    paths = [own_path] if own_path else []
    if is_web_page or not own_path:
        paths += _PATHS
    candidates = []
    for port in dict.fromkeys(ports):
        if port in _RAW_PRINTING_PORTS or (given.is_raw and is_named and port == given.port):
            continue  # This port would print the IPP request.
        # A password that was entered for a TLS address is never sent without TLS.
        wants_tls = given.uses_tls and (is_named or bool(given.user))
        for scheme in ["ipps"] if wants_tls else ["ipp", "ipps"]:
            base = replace(given, scheme=scheme, explicit_port=None if port == 631 else port)
            candidates.append([replace(base, resource=path) for path in dict.fromkeys(paths)])
    return candidates


async def _ask_port(ip: str, uris: list[DeviceUri], hints: list[str]) -> _IppAnswer | None:
    """Ask one port by IPP, at each path.

    If the port answers, but not as a printer, the cause is added to `hints`.
    """
    if not uris[0].uses_tls:
        return await _ask_ipp(ip, uris, hints)
    try:
        fingerprint = await link.fingerprint_at(ip, uris[0].port)
    except UnreachableError as error:
        if "handshake" in error.detail:
            hints.append(f"Port {uris[0].port} at {uris[0].host} is open. {error.detail}")
        return None
    if await link.is_trusted_at(ip, uris[0].port, uris[0].host):
        return await _ask_ipp(ip, uris, hints, fingerprint)
    # Send no password to a device whose certificate is neither trusted nor pinned by staff.
    anonymous = [replace(uri, user="", password="") for uri in uris]
    answer = await _ask_ipp(ip, anonymous, hints, fingerprint)
    return answer and replace(answer, fingerprint=fingerprint)


async def _ask_ipp(
    ip: str, uris: list[DeviceUri], hints: list[str], pin: bytes = b""
) -> _IppAnswer | None:
    refusals: list[ipp_client.HttpError | ipp_client.RefusalError] = []
    for uri in uris:
        try:
            device = Device(0, replace(uri, host=ip), uri.password, pin)
            return _IppAnswer(uri, await ipp_client.describe_patiently(device, needs_media=False))
        except UnreachableError:
            break
        except (ipp_client.HttpError, ipp_client.RefusalError) as error:
            refusals.append(error)
        except DeviceError:
            continue
    if refusals:
        refusal = next((each for each in refusals if each.code != 404), refusals[0])
        paths = ", ".join(uri.resource for uri in uris)
        hints.insert(
            0,
            f"Port {uris[0].port} at {uris[0].host} answers, but not as a printer at the path "
            f"{paths}. {refusal.detail} The device's own web page shows its whole IPP address.",
        )
    return None


async def _ask_snmp(ip: str, login: SnmpLogin, found: snmp.Found) -> None:
    """Read the device's identity and state into `found`.

    The most useful columns are read first, and several at once, because a slow device answers only
    a few before the deadline.
    """
    columns = printer_mib.IDENTITY_COLUMNS + printer_mib.STATE_COLUMNS

    async def ask(version: str, delay: float) -> None:
        await asyncio.sleep(delay)
        if not found:
            batches = (columns[at::_PARALLEL_SNMP_READS] for at in range(_PARALLEL_SNMP_READS))
            own = replace(login, version=version)
            reads = (snmp.read(ip, own, batch, SECONDS, found) for batch in batches)
            await asyncio.gather(*reads, return_exceptions=True)

    # The second try is for a lost packet, and for a device that ignores version 2c.
    await asyncio.gather(
        ask(login.version or "2c", 0), ask(login.version or "1", _PORT_CHECK_SECONDS)
    )


async def _open_ports(ip: str, given: DeviceUri, is_named: bool) -> list[DeviceUri]:
    """Return the socket and LPD URIs that accept a connection. No byte is sent, so none prints."""

    async def try_port(uri: DeviceUri) -> DeviceUri:
        (await link.Link.to(Device(0, replace(uri, host=ip), "", b""))).close()
        return uri

    usual = [
        DeviceUri(scheme, given.host, port, "/lp" if scheme == "lpd" else "")
        for scheme, port in RAW_PORTS.items()
    ]
    if not is_named:
        uris = usual
    elif given.is_raw:
        uris = [given]
    else:
        uris = []
    deadline = asyncio.get_running_loop().time() + _PORT_CHECK_SECONDS
    return list(filter(None, await asyncio.gather(*(_until(deadline, try_port(u)) for u in uris))))


def _described(by_ipp: Group, reading: Reading | None) -> Found:
    """Merge what the device said by IPP and by SNMP. IPP wins where both give a value."""
    by_snmp = reading or Reading({})
    system = re.split("[;,]", by_snmp.first_text(printer_mib.SYSTEM_DESCRIPTION))[0][:255]
    listed = "" if by_snmp.description.lower().startswith("generic") else by_snmp.description
    model = clipped(by_ipp.text("printer-make-and-model"), 255).strip() or listed
    device_id = DeviceId.parse(
        by_ipp.text("printer-device-id") or by_snmp.first_text(*printer_mib.DEVICE_IDS)
    )
    if model and not _may_be_same_model(model, device_id.model):
        device_id = DeviceId()  # Firmware is often copied from another model, with its ID.
    colour = by_ipp.number("color-supported")
    sides = by_ipp.texts("sides-supported")
    location = by_ipp.text("printer-location") or by_snmp.first_text(printer_mib.LOCATION)
    return Found(
        model=model or device_id.name or system,
        location=clipped(location, 255).strip(),
        colour=by_snmp.has_colour if colour is None else bool(colour),
        duplex=any(each.startswith("two") for each in sides) if sides else by_snmp.has_duplex,
        supplies=conditions.combined_supplies(supplies_of(by_ipp), by_snmp.supplies),
        device_id=device_id,
        language=best_language(device_id.language_names or by_snmp.languages),
        traits=traits_of(by_ipp.attributes),
        other_names=list(filter(None, [device_id.name, listed, system])),
    )


def _may_be_same_model(model: str, other: str) -> bool:
    """Return whether two names may mean one model, by comparing their model numbers.

    `other` may name a series, which lacks the final letters of its models: "4250" matches
    "4250dtn".
    """
    ours, theirs = (re.findall(r"[0-9]{2}[0-9a-z+]*", each.lower()) for each in (model, other))
    pairs = [(a, b) for a in ours for b in theirs]
    return not pairs or any(a == b or b == a.rstrip(string.ascii_lowercase) for a, b in pairs)
