"""Checks of the settings, which run at each start and in `wprn check --deploy`."""

import difflib
import os
from collections.abc import Iterator
from typing import Any
from urllib.parse import urlsplit

from django.conf import settings
from django.core import checks

from drivers.archives import programs
from printers.runtime import base_urls
from wprn_site.environment import known_names

_ADDRESS_HINT = "Set the server address (WPRN_BASE_URLS) to the server's name on your network."


def unreachable_base_urls() -> list[str]:
    """Return the server addresses that work only on this machine, such as localhost."""
    return list(filter(base_urls.is_local, settings.BASE_URLS))


@checks.register("wprn")
def check_variable_names(**kwargs: Any) -> list[checks.CheckMessage]:
    return [
        checks.Warning(
            f"{name} is not a setting, so it is ignored.",
            hint=f"Did you mean {difflib.get_close_matches(name, known_names, 1, 0)[0]}?",
            id="wprn.W001",
        )
        for name in os.environ
        if name.startswith("WPRN_") and name not in known_names
    ]


@checks.register("wprn", deploy=True)
def check_deployment(**kwargs: Any) -> list[checks.CheckMessage]:
    return [checks.Warning(text, hint=hint, id=f"wprn.{code}") for code, text, hint in _faults()]


def _faults() -> Iterator[tuple[str, str, str]]:
    """Yield the code, the message and the hint of each warning."""
    for url in unreachable_base_urls():
        yield "W002", f"Other PCs cannot reach {url}.", _ADDRESS_HINT
    if not settings.BASE_URLS[0].startswith("https:"):
        yield (
            "W003",
            "The first server address is not HTTPS, so others on the network can read passwords "
            "and alter drivers.",
            "Put an https:// address first in WPRN_BASE_URLS.",
        )
    if lacks_tls():
        yield "W004", "A server address is HTTPS, but no certificate or proxy is set up.", TLS_HINT
    options = settings.STORAGES["default"].get("OPTIONS", {})
    address = options.get("public_url") or options.get("endpoint_url") or ""
    if address.startswith("http:") and not options.get("through_server"):
        yield (
            "W005",
            f"PCs download drivers from {address} without encryption.",
            "Use an https:// address, or set WPRN_S3_THROUGH_SERVER=true.",
        )
    if missing := programs.missing():
        kinds = ", ".join(missing.values())
        yield "W006", f"{kinds} cannot be opened.", f"Run: apt install {' '.join(missing)}"


TLS_HINT = "Set WPRN_TLS_CERTIFICATE and WPRN_TLS_KEY, or WPRN_TRUSTED_PROXIES behind a proxy."


def lacks_tls() -> bool:
    """Return whether a server address is HTTPS although there is no certificate and no proxy."""
    wanted = any(url.startswith("https:") for url in settings.BASE_URLS)
    return wanted and not settings.TLS_CERTIFICATE and not settings.TRUSTED_PROXIES


def about_ports(listening: dict[str, int]) -> Iterator[str]:
    """Warn of each server address whose port differs from the one listened on for its scheme."""
    for parts in map(urlsplit, settings.BASE_URLS):
        port = parts.port or (443 if parts.scheme == "https" else 80)
        if listening.get(parts.scheme, port) != port and not settings.TRUSTED_PROXIES:
            yield (
                f"Warning: PCs are sent to {parts.geturl()}, but this server listens on port "
                f"{listening[parts.scheme]}. Unless that address is forwarded here, correct the "
                "server address (WPRN_BASE_URLS)."
            )
