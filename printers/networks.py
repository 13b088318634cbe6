"""A printer's allowed networks. They govern IPP, selection, downloads and pages alike."""

import re
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from printers.protocol.errors import FormatError

REFUSAL = "This printer is not available from your network."


@lru_cache(maxsize=4096)
def parse(text: str) -> tuple[IPv4Network | IPv6Network, ...]:
    try:
        return tuple(ip_network(item) for item in re.split(r"[\s,;]+", text) if item)
    except ValueError as error:
        raise FormatError(f"{error}. List networks like 10.1.0.0/16, 2001:db8::/32.") from None


def allows(networks: str, address: str) -> bool:
    if not networks:
        return True
    try:
        client = ip_address(address)
    except ValueError:
        return False
    if isinstance(client, IPv6Address):  # How a dual-stack socket names an IPv4 client.
        client = client.ipv4_mapped or client
    return any(client in network for network in parse(networks))
