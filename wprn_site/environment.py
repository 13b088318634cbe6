"""Reads the WPRN_* variables. A bad value stops the start, and the error says how to mend it."""

import ipaddress
import os
import re
import secrets
import tempfile
import zoneinfo
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import dj_database_url
from django.core.exceptions import ImproperlyConfigured

T = TypeVar("T")

known_names: set[str] = set()
_HOST = re.compile(r"[a-z0-9_]([a-z0-9._-]*[a-z0-9])?|[0-9a-f:]+")


def read(name: str, parse: Callable[[str], T], default: str = "") -> T:
    """Parse NAME, or the content of the file that NAME_FILE names."""
    known_names.update((name, f"{name}_FILE"))
    value = os.environ.get(name, "")
    file = os.environ.get(f"{name}_FILE")
    if value and file:
        raise ImproperlyConfigured(f"{name} and {name}_FILE are both set. Unset one.")
    try:
        text = Path(file).read_text("utf-8-sig") if file else value
        return parse(text.strip() or default)
    except OSError as error:
        raise ImproperlyConfigured(f"{name}_FILE: cannot read {file}: {error.strerror}.") from None
    except ValueError as error:
        raise ImproperlyConfigured(f"{name}: {error}") from None


def flag(value: str) -> bool:
    if value.lower() not in ("", "0", "false", "no", "off", "1", "true", "yes", "on"):
        raise ValueError(f"{value!r} is neither true nor false.")
    return value.lower() in ("1", "true", "yes", "on")


def seconds(value: str) -> int:
    if not value.isdecimal() or not int(value):
        raise ValueError(f"{value!r} is not a whole number of seconds above zero.")
    return int(value)


def whole_number(value: str) -> int:
    if not value.isdecimal() or not 0 < int(value) < 10**7:
        raise ValueError(f"{value!r} is not a whole number from 1 to 9999999. Leave out any unit.")
    return int(value)


def items(value: str) -> list[str]:
    return [item.strip() for item in value.split(",") if item.strip()]


def networks(value: str) -> list[str]:
    return [_network(item) for item in items(value)]


def _network(text: str) -> str:
    with suppress(ValueError):
        return str(ipaddress.ip_network(text))
    try:
        meant = ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an IP address or a network like 10.1.0.0/16.") from None
    raise ValueError(f"{text!r} is not the start of a network. Did you mean {meant}?")


def certificates(value: str) -> bytes:
    """Return certificates as PEM. The value is PEM text, or lists files and folders."""
    if not value:
        return b""
    from drivers.signing.roots import as_pem  # It is slow to import, and seldom needed.

    if "-----BEGIN" in value:
        return as_pem(value.encode(), "it")
    try:
        files: list[Path] = []
        for item in items(value):
            path = Path(item).expanduser()
            files += sorted(path.glob("*.*")) if path.is_dir() else [path]
        return b"".join(as_pem(file.read_bytes(), str(file)) for file in files)
    except OSError as error:
        raise ValueError(f"cannot read {error.filename}: {error.strerror}.") from None


def time_zone(value: str) -> str:
    try:
        return zoneinfo.ZoneInfo(value).key if value != "UTC" else value
    except (zoneinfo.ZoneInfoNotFoundError, OSError):
        raise ValueError(f"{value!r} is not a time zone. Use a name like Europe/Berlin.") from None


def web_address(value: str) -> str:
    parts = urlsplit(value)
    if "@" in value:
        raise ValueError("an address cannot hold a user name or password.")
    if value and (parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0):
        raise ValueError(f"{value!r} is not an address like https://print.example.org.")
    if parts.query or parts.fragment:
        raise ValueError(f"{value!r} must not have a ? or # part.")
    return value.rstrip("/")


def issuer(value: str) -> str:
    """Return a provider's address. It must be HTTPS, as only TLS proves who sent a token."""
    parts = urlsplit(web_address(value))
    if parts.scheme == "http" and parts.hostname not in ("localhost", "127.0.0.1", "::1"):
        raise ValueError("the provider's address must start with https://.")
    return value.rstrip("/")


def pairs(value: str) -> list[tuple[str, str]]:
    """Parse a list like "a=b, c=d". Distinguished names hold commas, so they need semicolons."""
    separator = ";" if ";" in value or value.lstrip().lower().startswith("cn=") else ","
    found = []
    for entry in filter(str.strip, value.split(separator)):
        left, _, right = entry.rpartition("=")
        found.append((left.strip(), right.strip()))
    if not all(left and right for left, right in found):
        raise ValueError("write it like print-admins=superuser, helpdesk=Printer operators.")
    return found


def single_sign_on(url: str, groups: list[tuple[str, str]]) -> dict[str, Any]:
    """Return allauth's settings for the sign-on provider, or {} if single sign-on is off."""
    client, secret = read("WPRN_OIDC_CLIENT_ID", str), read("WPRN_OIDC_CLIENT_SECRET", str)
    given = {"URL": url, "CLIENT_ID": client, "CLIENT_SECRET": secret, "GROUPS": groups}
    if not any(given.values()):
        return {}
    if missing := [f"WPRN_OIDC_{name}" for name, value in given.items() if not value]:
        raise ImproperlyConfigured(f"Single sign-on also needs {' and '.join(missing)}.")
    options = {"server_url": url, "oauth_pkce_enabled": True}
    return {"provider_id": "oidc", "client_id": client, "secret": secret, "settings": options}


def entra() -> dict[str, str]:
    """Return the settings for Microsoft Graph, or {} if Entra ID is not set up."""
    given = {
        "TENANT": read("WPRN_ENTRA_TENANT", _authority),
        "CLIENT_ID": read("WPRN_ENTRA_CLIENT_ID", str),
        "CLIENT_SECRET": read("WPRN_ENTRA_CLIENT_SECRET", str),
    }
    graph_url = read("WPRN_ENTRA_GRAPH_URL", issuer, "https://graph.microsoft.com")
    if not any(given.values()):
        return {}
    if missing := [f"WPRN_ENTRA_{name}" for name, value in given.items() if not value]:
        raise ImproperlyConfigured(f"Entra ID also needs {' and '.join(missing)}.")
    names = "authority", "client_id", "secret", "graph_url"
    return dict(zip(names, (*given.values(), graph_url), strict=True))


def _authority(value: str) -> str:
    """Return the tenant's login URL. A tenant in a national cloud is given as that whole URL."""
    if not value or re.fullmatch(r"https://[^/@\s]+/[\w.-]+/?", value):
        return value.rstrip("/")
    if not re.fullmatch(r"[\w.-]+", value):
        raise ValueError("give the tenant's ID, or its domain, like example.onmicrosoft.com.")
    return f"https://login.microsoftonline.com/{value}"


def base_urls(value: str) -> list[str]:
    urls = []
    for item in items(value):
        parts = urlsplit(web_address(item))
        if parts.path:
            raise ValueError(f"{item!r} has a path. Give only the scheme, host and port.")
        if not _HOST.fullmatch(parts.hostname or ""):
            raise ValueError(f"{item!r} has no valid host name. Use its ASCII (xn--) spelling.")
        default_port = ":443" if parts.scheme == "https" else ":80"
        urls.append(f"{parts.scheme}://{parts.netloc.lower().removesuffix(default_port)}")
    if not urls:
        raise ValueError("give at least one address, like https://print.example.org.")
    return list(dict.fromkeys(urls))


def database(value: str) -> dict[str, Any] | None:
    if not value:
        return None
    # The value holds a password, so no message may repeat it.
    advice = "expected postgres://USER:PASSWORD@HOST/NAME, with special characters %-encoded."
    if not value.startswith(("postgres://", "postgresql://", "sqlite://")):
        raise ValueError(advice)
    try:
        return dict(dj_database_url.parse(value))
    except ValueError:
        raise ValueError(advice) from None


@cache
def stored_secret_key(path: Path) -> str:
    """Return the secret key in this file, which is created at the first call."""
    if not path.exists():
        # Another server process may be creating the file too. A hard link either appears whole
        # or fails, so both end up with the same key.
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft, suppress(FileExistsError):
            draft.write(secrets.token_urlsafe(50))
            draft.flush()
            os.link(draft.name, path)
    return path.read_text().strip()
