"""A printer's allowed networks, which limit IPP, driver requests, downloads and pages alike."""

import re
from contextlib import suppress
from functools import lru_cache
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from printers.protocol.errors import FormatError


def plain_address(text: str) -> IPv4Address | IPv6Address:
    """Parse an IP address, and raise ValueError if it is not one.

    A dual-stack socket wraps an IPv4 address in an IPv6 one, so such an address is unwrapped.
    """
    address = ip_address(text)
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address


REFUSAL = "This printer is not available from your network."


@lru_cache(maxsize=4096)
def parse(text: str) -> tuple[IPv4Network | IPv6Network, ...]:
    """Return the networks in a list that is separated by spaces, commas or semicolons."""
    return tuple(_parse_one(item) for item in re.split(r"[\s,;]+", text) if item)


def _parse_one(text: str) -> IPv4Network | IPv6Network:
    with suppress(ValueError):
        return ip_network(text)
    try:
        advice = f"Did you mean {ip_network(text, strict=False)}?"
    except ValueError:
        advice = "List networks like 10.1.0.0/16, 2001:db8::/32."
    raise FormatError(f"{text!r} is not a network. {advice}")


def allows(networks: str, address: str) -> bool:
    """Return whether the address is in one of the networks. An empty list allows everyone."""
    if not networks:
        return True
    try:
        client = plain_address(address)
        return any(client in network for network in parse(networks))
    except ValueError:  # A list that cannot be read lets nobody in.
        return False
