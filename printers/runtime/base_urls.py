"""Chooses among the base URLs: the configured addresses by which PCs reach this server."""

import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from django.conf import settings

from printers.protocol.device.uri import DeviceUri
from printers.protocol.names import host_of


def choose(scheme: str, host: str) -> str:
    """Return the configured base URL that best matches a request's scheme and host.

    The client controls the request's Host header, so that header is never used in an answer.
    """
    return _nearest(tuple(settings.BASE_URLS), scheme, host.lower()[:300])


def is_ours(device: DeviceUri) -> bool:
    """Return whether a device address has the host and port of this server itself."""
    own = (DeviceUri.parse(url) for url in settings.BASE_URLS)
    return any((device.host, device.port) == (each.host, each.port) for each in own)


@lru_cache(maxsize=256)
def _nearest(base_urls: tuple[str, ...], scheme: str, host: str) -> str:
    def likeness(url: str) -> tuple[bool, ...]:
        parts = urlsplit(url)
        same_scheme = parts.scheme == scheme
        same_address = parts.netloc == host
        same_host = same_address or host.startswith(f"{host_of(url)}:") or host == host_of(url)
        return same_scheme and same_host, same_address, same_host, same_scheme

    return max(base_urls, key=likeness)


def is_local(url: str) -> bool:
    """Return whether only this machine itself can reach the URL."""
    host = urlsplit(url).hostname or ""
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
    return address.is_loopback or address.is_unspecified
