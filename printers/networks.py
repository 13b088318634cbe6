"""A printer's allowed networks. They govern IPP, selection, downloads and pages alike."""

import re
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_network

from printers.protocol.addresses import plain_address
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
        client = plain_address(address)
        return any(client in network for network in parse(networks))
    except ValueError:  # A list that cannot be read lets nobody in.
        return False
