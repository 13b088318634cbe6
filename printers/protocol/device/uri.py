"""Parses and normalizes the address of a printer's device."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import Self
from urllib.parse import quote, unquote, urlsplit

from printers.protocol.errors import FormatError

_DEFAULT_PORTS = {"ipp": 631, "ipps": 631, "http": 80, "https": 443, "socket": 9100, "lpd": 515}
_BARE = re.compile(r"(\[[0-9a-f:.]+\]|[\w.-]+)(?::([0-9]{1,5}))?", re.IGNORECASE)
_BARE_FORMS = {
    "631": "ipp://{}/ipp/print",
    "80": "ipp://{}/ipp/print",
    "443": "ipps://{}/ipp/print",
    "515": "lpd://{}/lp",
}
# Windows' names for ports that are no network address, although they look like a host's name.
_LOCAL_PORT = re.compile(r"(usb|lpt|com|ts|dot4_|ne)[0-9]+|wsd-.*|ip_.*|nul|file", re.IGNORECASE)
_HOST = re.compile(r"([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}\.?|[0-9a-f.]*:[0-9a-f:.]+")
_URL_SAFE = "/%:@!$&'()*+,;=?"
_ESCAPE = "In a password, write / as %2F, ? as %3F, # as %23 and @ as %40."
_EXAMPLES = "ipp://printer.example.org/ipp/print or socket://printer.example.org:9100"


@dataclass(frozen=True)
class DeviceUri:
    scheme: str
    host: str
    explicit_port: int | None
    resource: str
    user: str = ""
    password: str = ""

    @classmethod
    @lru_cache(maxsize=32)  # Validating one printer parses its address about ten times.
    def parse(cls, text: str) -> Self:
        """Parse a full address, or a bare IP address or host name. Raise FormatError if invalid."""
        # No message repeats the text, which may hold a password.
        invalid = f"The host or port is not valid. Write it like {_EXAMPLES}."
        if "@" in text:
            invalid += f" {_ESCAPE}"
        try:
            parts = urlsplit(_completed(text.strip()))
            port = parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise FormatError(invalid) from None
        if parts.scheme not in _DEFAULT_PORTS:
            raise FormatError(
                "Enter the device's IP address, or an address that starts with ipp, ipps, http, "
                f"https, socket or lpd, like {_EXAMPLES}. For any other device, such as a USB "
                "printer, share it with CUPS and enter the address of that queue."
            )
        resource = parts.path + (f"?{parts.query}" if parts.query else "")
        if "@" in resource + parts.fragment and not parts.username and ":" in parts.netloc:
            raise FormatError(_ESCAPE)
        if not _HOST.fullmatch(host) or port == 0 or parts.fragment:
            raise FormatError(invalid)
        if parts.scheme in ("socket", "lpd") and parts.username:
            raise FormatError(f"A {parts.scheme}:// device takes no user name or password.")
        if parts.scheme == "lpd" and not re.fullmatch(r"[^\x00-\x20]{0,255}", unquote(parts.path)):
            raise FormatError("An LPD queue's name can have up to 255 characters, and no spaces.")
        if re.fullmatch(r"[0-9.]+", host):
            host = _ipv4(host)
        user = unquote(parts.username or "")
        password = unquote(parts.password or "")
        if ":" in user:
            raise FormatError("A device's user name cannot contain a colon.")
        return cls(parts.scheme, host, port, quote(resource, _URL_SAFE), user, password)

    def __str__(self) -> str:
        """Return the address, always without the password."""
        user = f"{quote(self.user, safe='')}@" if self.user else ""
        host = f"[{self.host}]" if ":" in self.host else self.host
        port = f":{self.explicit_port}" if self.explicit_port else ""
        return f"{self.scheme}://{user}{host}{port}{self.resource}"

    def __repr__(self) -> str:
        return f"DeviceUri({self})"

    @property
    def port(self) -> int:
        return self.explicit_port or _DEFAULT_PORTS[self.scheme]

    @property
    def is_socket(self) -> bool:
        return self.scheme == "socket"

    @property
    def is_raw(self) -> bool:
        """Return whether the device only takes a job's bytes, and does not speak IPP."""
        return self.scheme in ("socket", "lpd")

    @property
    def queue(self) -> str:
        """Return the LPD queue's name. The default is "lp", which nearly all devices accept."""
        return unquote(self.resource.partition("?")[0]).strip("/") or "lp"

    @property
    def address(self) -> str:
        """Return the host for display, with the port only if it is not the scheme's default."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return host if self.port == _DEFAULT_PORTS[self.scheme] else f"{host}:{self.port}"

    @property
    def output_key(self) -> str:
        """Return a text that is the same for every way of writing this device's address.

        Each queue of a print server is a device of its own, and CUPS ignores the case of its name.
        """
        host = self.host.removesuffix(".")
        if ":" in host:
            with suppress(ValueError):
                host = IPv6Address(host).compressed
            host = f"[{host}]"
        if self.is_socket:
            return f"socket://{host}:{self.port}"
        if self.is_raw:
            return f"lpd://{host}:{self.port}/{quote(self.queue.lower())}"
        path = unquote(self.resource.partition("?")[0]).strip("/").lower()
        return f"ipp://{host}:{self.port}/{quote(path)}"

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("ipps", "https")

    @property
    def web_url(self) -> str:
        return self._with_scheme("https" if self.uses_tls else "http")

    @property
    def ipp_uri(self) -> str:
        return self._with_scheme("ipps" if self.uses_tls else "ipp")

    @property
    def account(self) -> tuple[bool, str, int, str]:
        """Return what identifies the account that a password is for: TLS, host, port and user."""
        return self.uses_tls, self.host, self.port, self.user

    def _with_scheme(self, scheme: str) -> str:
        resource = self.resource if self.resource.startswith("/") else f"/{self.resource}"
        return str(
            replace(self, scheme=scheme, explicit_port=self.port, resource=resource, user="")
        )


def _completed(text: str) -> str:
    """Return a full address for a bare IP address or host name, and other text unchanged.

    A bare address means raw printing on port 9100, unless it has a port of IPP or LPD.
    """
    if text.count(":") > 1 and re.fullmatch(r"[0-9a-fA-F:.]+", text):
        text = f"[{text}]"
    found = _BARE.fullmatch(text)
    if not found or _LOCAL_PORT.fullmatch(found[1]):
        return text
    port = found[2] or "9100"
    return _BARE_FORMS.get(port, "socket://{}").format(f"{found[1]}:{port}")


def _ipv4(host: str) -> str:
    """Return an IPv4 address without leading zeros.

    Printers' panels pad the numbers with zeros, which the resolver would read as octal.
    """
    try:
        return str(IPv4Address(re.sub(r"\b0+(?=[0-9])", "", host)))
    except ValueError:
        raise FormatError(f"{host} is not an IP address.") from None


@lru_cache(maxsize=20_000)
def key_of(device_uri: str) -> str:
    """Return the key of the device at this address, or "" if the address is not valid."""
    try:
        return DeviceUri.parse(device_uri).output_key
    except ValueError:
        return ""
