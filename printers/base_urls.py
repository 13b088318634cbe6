import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from django.conf import settings

from printers.protocol.device_uri import DeviceUri
from printers.protocol.names import host_of


def choose(scheme: str, host: str) -> str:
    """The configured base URL nearest to a request's. The request's own never reaches a client."""
    return _nearest(tuple(settings.BASE_URLS), scheme, host.lower()[:300])


def is_ours(device: DeviceUri) -> bool:
    own = (DeviceUri.parse(url) for url in settings.BASE_URLS)
    return any((device.host, device.port) == (each.host, each.port) for each in own)


@lru_cache(maxsize=256)
def _nearest(base_urls: tuple[str, ...], scheme: str, host: str) -> str:
    def likeness(url: str) -> tuple[bool, ...]:
        parts = urlsplit(url)
        same_scheme, same_address = parts.scheme == scheme, parts.netloc == host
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
