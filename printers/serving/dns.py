"""Announces printers as DNS-SD services, in a zone file or by multicast DNS.

See RFC 6763, and PWG 5100.14 section 4.2.
"""

import asyncio
import ipaddress
import re
import socket
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

import ifaddr
from django.conf import settings
from zeroconf import IPVersion
from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

from printers.driverless.setup import NEEDS
from printers.models import Printer
from printers.protocol import names, networks
from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped
from printers.runtime.database import in_database
from printers.runtime.loops import Loop
from printers.serving.listing import Listed, usable

_LABEL_BYTES = 63
_TEXT_BYTES = 255
# One DNS answer must hold a pointer to every printer, and has 65,535 bytes.
_ANSWER_BYTES = 65_000
_POINTER_BYTES = 15


class Service(NamedTuple):
    instance: str
    kind: str  # "_ipp._tcp" or "_ipps._tcp".
    subtypes: list[str]
    host: str
    port: int
    text: dict[str, str]


def services(listed: Sequence[Listed], base_url: str) -> Iterator[Service]:
    for printer, setup in listed:
        alias = names.alias_of(printer.uuid)
        address = urlsplit(names.ipp_uri(base_url, alias))
        text = {
            "txtvers": "1",
            "qtotal": "1",
            "rp": address.path.removeprefix("/"),
            "ty": printer.model_name,
            "note": printer.location,
            "adminurl": base_url + printer.lasting_page,
            "pdl": ",".join(setup.formats),
            "UUID": str(printer.uuid),
            "Color": "T" if setup.offers_color else "F",
            "Duplex": "T" if setup.device_duplex else "F",
            "kind": "document",
            **({"URF": ",".join(setup.urf)} if setup.serves("ios") else {}),
            **({"TLS": "1.2"} if address.scheme == "ipps" else {}),
        }
        instance = printer.name
        if len(instance.encode()) > _LABEL_BYTES:  # Two long names may begin alike.
            instance = f"{clipped(instance, _LABEL_BYTES - 7)} {printer.uuid.hex[:6]}"
        yield Service(
            instance=instance,
            kind=f"_{address.scheme}._tcp",
            subtypes=["_print", "_universal"] if setup.serves("ios") else ["_print"],
            host=address.hostname or "",
            port=address.port or 0,
            text={key: clipped(value, _TEXT_BYTES - len(key) - 1) for key, value in text.items()},
        )


def zone_file(listed: Sequence[Listed], base_url: str, zone: str) -> str:
    """Return records to include in the zone. They have absolute names, and none is SOA or NS."""
    zone = zone.strip().strip(".").lower()
    if not re.fullmatch(r"(?=.{1,160}\Z)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*", zone):
        raise FormatError("Give the zone as a domain name in ASCII, like print.example.org.")
    found = list(services(listed, base_url))
    if sum(len(each.instance.encode()) + _POINTER_BYTES for each in found) > _ANSWER_BYTES:
        raise FormatError(
            f"{len(found)} printers do not fit one DNS answer. Export a zone for each location."
        )
    host = urlsplit(base_url).hostname or ""
    lines = [f"{name}._dns-sd._udp.{zone}. 3600 IN PTR {zone}." for name in ("b", "lb")]
    try:  # An SRV record needs a host name, so an IP address gets a name in the zone.
        address = ipaddress.ip_address(host)
    except ValueError:
        pass
    else:
        host = f"wprn-server.{zone}"
        lines.append(f"{host}. 3600 IN {'A' if address.version == 4 else 'AAAA'} {address}")
    for kind in dict.fromkeys(each.kind for each in found):
        lines.append(f"_services._dns-sd._udp.{zone}. 3600 IN PTR {kind}.{zone}.")
    for each in found:
        name = f"{_escaped(each.instance, 'A-Za-z0-9_-')}.{each.kind}.{zone}."
        owners = [each.kind, *(f"{subtype}._sub.{each.kind}" for subtype in each.subtypes)]
        texts = (_escaped(f"{key}={value}", " !#-:<-\\[\\]-~") for key, value in each.text.items())
        lines += [f"{owner}.{zone}. 3600 IN PTR {name}" for owner in owners]
        lines.append(f"{name} 3600 IN SRV 0 0 {each.port} {host}.")
        lines.append(f"{name} 3600 IN TXT " + " ".join(f'"{text}"' for text in texts))
    return "\n".join([*lines, ""])


def _escaped(text: str, plain: str) -> str:
    """Write each byte outside the class `plain` as a zone file's three decimal digits."""
    return re.sub(
        f"[^{plain}]".encode(), lambda byte: b"\\%03d" % byte[0][0], text.encode()
    ).decode()


LOOK_SECONDS = 10


class Interface(NamedTuple):
    address: str
    network: ipaddress.IPv4Network


def keep_announcing() -> None:
    """Announce the printers, and follow their changes, until the process ends."""
    loop = Loop("announcing printers", pause=LOOK_SECONDS)
    asyncio.run(loop.run(Announcer().step))


def interfaces() -> list[Interface]:
    """Return the IPv4 addresses that WPRN_MDNS_INTERFACES names, directly or by interface."""
    known = [
        (
            adapter.name,
            Interface(own.ip, ipaddress.IPv4Network((own.ip, own.network_prefix), False)),
        )
        for adapter in ifaddr.get_adapters()
        for own in adapter.ips
        if isinstance(own.ip, str)
    ]
    found = []
    for wanted in settings.MDNS_INTERFACES:
        fitting = [each for name, each in known if wanted in (name, each.address)]
        if not fitting:
            names = ", ".join(dict.fromkeys(name for name, _ in known))
            raise ValueError(
                f"Cannot announce printers on the network interface {wanted} "
                f"(WPRN_MDNS_INTERFACES). This machine has {names}."
            )
        found += fitting
    return found


class Announcer:
    """Keeps one responder running for each interface and service type."""

    def __init__(self) -> None:
        self._responders: dict[tuple[Interface, str], _Responder] = {}

    async def step(self) -> None:
        """Bring the announcements in line with the printers in the database."""
        listed = await in_database(lambda: usable(Printer.objects.select_related("driver"), *NEEDS))
        wanted: dict[tuple[Interface, str], list[Service]] = {}
        for interface in interfaces():
            open_here = [each for each in listed if _is_open_to_all(each, interface)]
            for service in services(open_here, settings.BASE_URLS[0]):
                # zeroconf keeps one type for each name, so each subtype needs its own responder.
                for kind in (service.kind, *(f"{s}._sub.{service.kind}" for s in service.subtypes)):
                    wanted.setdefault((interface, kind), []).append(service)
        for key in self._responders.keys() - wanted.keys():
            await self._responders.pop(key).close()
        for key in wanted.keys() - self._responders.keys():
            self._responders[key] = _Responder(*key)
        await asyncio.gather(
            *(self._responders[key].announce(each) for key, each in wanted.items())
        )

    async def close(self) -> None:
        await asyncio.gather(*(each.close() for each in self._responders.values()))


def _is_open_to_all(listed: Listed, interface: Interface) -> bool:
    """Return whether the printer allows the whole network, as all of it hears an announcement."""
    allowed = networks.parse(listed.printer.allowed_networks)
    own = (each for each in allowed if isinstance(each, ipaddress.IPv4Network))
    return not allowed or any(map(interface.network.subnet_of, own))


class _Responder:
    """Answers multicast queries for one service type on one interface."""

    def __init__(self, interface: Interface, kind: str) -> None:
        self._interface = interface
        self._kind = kind
        self._zeroconf = AsyncZeroconf([interface.address], ip_version=IPVersion.V4Only)
        self._announced: dict[str, tuple[Service, AsyncServiceInfo]] = {}

    async def announce(self, wanted: list[Service]) -> None:
        """Announce exactly these services, and take back all others."""
        current = {each.text["UUID"]: each for each in wanted}
        gone = [key for key, (each, _) in self._announced.items() if current.get(key) != each]
        for key in gone:
            await self._zeroconf.async_unregister_service(self._announced.pop(key)[1])
        for key in current.keys() - self._announced.keys():
            info = self._describe(current[key])
            # This server's other responders announce the same name, which is not a conflict.
            await self._zeroconf.async_register_service(
                info, cooperating_responders=True, strict=False
            )
            self._announced[key] = current[key], info

    async def close(self) -> None:
        await self._zeroconf.async_close()

    def _describe(self, service: Service) -> AsyncServiceInfo:
        machine = re.sub(r"[^a-z0-9-]", "", socket.gethostname().lower().partition(".")[0])[:50]
        # zeroconf would split a name at a full stop, so a character that looks like one stands in.
        instance = service.instance.replace(".", "\N{ONE DOT LEADER}")
        if len(instance.encode()) > 63:
            instance = service.instance.replace(".", "_")
        return AsyncServiceInfo(
            f"{self._kind}.local.",
            f"{instance}.{service.kind}.local.",
            port=service.port,
            properties=service.text,
            server=f"wprn-{machine}.local.",
            parsed_addresses=[self._interface.address],
        )
