"""Parses the IP addresses that sockets report."""

from ipaddress import IPv4Address, IPv6Address, ip_address


def plain_address(text: str) -> IPv4Address | IPv6Address:
    """Parse an IP address, and raise ValueError if it is not one.

    A dual-stack socket wraps an IPv4 address in an IPv6 one, so such an address is unwrapped.
    """
    address = ip_address(text)
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address
