"""Announces printers by multicast DNS, on the interfaces that WPRN_MDNS_INTERFACES names."""

import asyncio
import ipaddress
import re
import socket
from typing import NamedTuple

import ifaddr
from django.conf import settings
from zeroconf import IPVersion
from zeroconf.asyncio import AsyncServiceInfo, AsyncZeroconf

from printers.driverless.setup import NEEDS
from printers.models import Printer
from printers.protocol import networks
from printers.runtime.database import in_database
from printers.runtime.loops import Loop
from printers.serving.dns_records import Service, services
from printers.serving.listing import Listed, usable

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
