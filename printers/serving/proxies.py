"""Decides which address a request comes from, under every kind of server.

A proxy's own address stands for all of its clients, so it must never be taken for a client's. And
any client can send a proxy's headers. So a request that has such headers gets an address only if
proxies in WPRN_TRUSTED_PROXIES account for all that the headers say. Otherwise its address is not
known, and is "".
"""

import re
import time
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from django.conf import settings
from django.http import HttpRequest

from printers.protocol import networks

_PROXY_HEADERS = frozenset(
    f"HTTP_{name}"
    for name in (
        *("X_FORWARDED_FOR", "X_FORWARDED_PROTO", "X_FORWARDED_HOST"),
        *("FORWARDED", "X_REAL_IP", "VIA"),
    )
)
_FORWARDED_FOR = re.compile(r'(?:^|[,;])\s*for="?([^",;]*)', re.IGNORECASE)  # RFC 7239.
_NEAREST_ADDRESS = "wprn.nearest_address"
_MOST_NOTED = 10
_NOTED_FOR_SECONDS = 24 * 3600


def identify_client(request: HttpRequest) -> None:
    """Set the request's REMOTE_ADDR and scheme to the client's, as far as they can be believed."""
    meta = request.META
    if _PROXY_HEADERS.isdisjoint(meta):
        return
    nearest = meta.get("REMOTE_ADDR", "")
    is_client = False
    if _is_listed(nearest):
        if (scheme := meta.get("HTTP_X_FORWARDED_PROTO", "").strip()) in ("http", "https"):
            meta["wprn.scheme"] = scheme  # Django reads this as its SECURE_PROXY_SSL_HEADER.
        # Each proxy appends the address that it heard from, so the last is the most certain.
        hops = meta.get("HTTP_X_FORWARDED_FOR", "").split(",")
        while hops and _is_listed(nearest) and (earlier := _address_in(hops[-1])):
            nearest = earlier
            hops.pop()
        # A listed proxy passes on the other headers, which an unlisted one before it may have set.
        also_named = _FORWARDED_FOR.findall(meta.get("HTTP_FORWARDED", ""))
        also_named += filter(None, meta.get("HTTP_X_REAL_IP", "").split(","))
        is_client = not hops and all(
            each == nearest or _is_listed(each) for each in map(_address_in, also_named)
        )
    meta[_NEAREST_ADDRESS] = nearest
    meta["REMOTE_ADDR"] = nearest if is_client else ""
    if not is_client:
        _note(nearest, _is_listed(nearest), int(time.monotonic() / 60))


def nearest_address(request: HttpRequest) -> str:
    """Return the client's address, or the proxy's if the client's is not known.

    No header can change this address. So it is right for limits, such as login lock-outs, which a
    client must not escape. It must never grant anything.
    """
    return str(request.META.get(_NEAREST_ADDRESS) or request.META.get("REMOTE_ADDR", ""))


def _is_listed(address: str) -> bool:
    listed = ",".join(settings.TRUSTED_PROXIES)
    return bool(listed) and networks.allows(listed, address)


def _address_in(hop: str) -> str:
    """Return the IP address in a header's item, without its port or zone, or "" if it has none."""
    hop = hop.strip()
    if hop.startswith("["):
        hop = hop[1:].partition("]")[0]
    elif hop.count(":") == 1:
        hop = hop.partition(":")[0]
    try:
        return str(networks.plain_address(hop.partition("%")[0]))
    except ValueError:
        return ""


@lru_cache(maxsize=1024)
def _note(proxy: str, is_listed: bool, minute: int) -> None:
    """Leave a file with the proxy's address, for every process to see. Once a `minute` will do."""
    with suppress(OSError):  # A full disk must not fail the request.
        _folder().mkdir(mode=0o700, exist_ok=True)
        if address := _address_in(proxy):
            (_folder() / f"{address} {'listed' if is_listed else 'unlisted'}").touch(mode=0o600)
        for _, path in _noted()[_MOST_NOTED:]:
            path.unlink()


def _noted() -> list[tuple[float, Path]]:
    """Return the proxies' files with their times, the latest first."""
    found = []
    for path in _folder().glob("*"):
        with suppress(FileNotFoundError):  # Another process has just removed it.
            found.append((path.stat().st_mtime, path))
    return sorted(found, reverse=True)


def _folder() -> Path:
    return Path(settings.DATA_DIR) / "proxies"


def proxy_warning() -> str:
    """Return what staff must know if requests had no known address in the last day, or else "".

    This makes no query. Any client can cause the warning, so it must not fail a health check.
    """
    oldest = time.time() - _NOTED_FOR_SECONDS
    seen = [path.name.partition(" ") for at, path in _noted() if at > oldest]
    # A proxy that has been listed since is no longer a fault.
    unlisted = [each for each, _, was in seen if was == "unlisted" and not _is_listed(each)]
    silent = [each for each, _, was in seen if was == "listed"]
    sentences = []
    if unlisted:
        sentences.append(
            f"Requests came through a proxy at {', '.join(unlisted)}. Add the address of your own "
            "proxy to WPRN_TRUSTED_PROXIES, and restart the server. Never add one that you do not "
            "know, because any PC can pose as a proxy."
        )
    if silent:
        sentences.append(
            f"The trusted proxy at {', '.join(silent)} did not name its client. Have it send the "
            "client's IP address in the header X-Forwarded-For."
        )
    if sentences:
        sentences.append(
            "Until then, the PCs behind that proxy cannot use printers with allowed networks, get "
            "no printers that are assigned by network, and see nothing in My jobs."
        )
    return " ".join(sentences)
