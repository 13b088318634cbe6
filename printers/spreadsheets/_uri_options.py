"""Takes CUPS's options and wrappers off a device URI, and says what becomes of each."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

_SCHEME = r"(?:ipps?|https?|socket|lpd|hp|hpfax|smb|usb|dnssd|file)"
# Like papercut:socket://…, tea4cups:/ipp://… and beh:/1/0/30/socket://…
_WRAPPER = re.compile(
    rf"(?!{_SCHEME}:)([a-z][\w.+-]*):/*(?:[0-9]+/)*(?=(?:[a-z][\w.+-]*:/*(?:[0-9]+/)*)*?{_SCHEME}:)",
    re.I,
)
# Those of CUPS's own backends. Any other option of an IPP device may be the device's own.
_OF_CUPS = {"waitjob", "waitprinter", "encryption", "snmp", "version", "compression", "contimeout"}
_FALSE = ("false", "no", "off")
_MOST_WRAPPERS = 4


@dataclass
class Untangled:
    uri: str
    cells: dict[str, str] = field(default_factory=dict)  # Fields that stand in for options.
    notes: list[str] = field(default_factory=list)


def untangled(uri: str) -> Untangled:
    """Return the URI as WPRN takes it. No note repeats a value that may be a password."""
    result = Untangled(uri)
    for _ in range(_MOST_WRAPPERS):
        if found := _WRAPPER.match(result.uri[:300]):
            result.uri = result.uri[found.end() :]
            result.notes.append(
                f"its jobs no longer pass through {found[1]}, so any counting, holding or "
                "retrying by that program ends"
            )
    scheme = result.uri.partition(":")[0].lower()
    place, _, query = result.uri.partition("?")
    options = parse_qsl(query.replace("+", "&"), keep_blank_values=True)
    if scheme == "hp":
        _take_hplip(result, dict(options))
    elif scheme in ("socket", "lpd"):
        result.uri = re.sub(r"(?<=//)[^/@]*@", "", place, count=1)
        if result.uri != place:
            result.notes.append(f"it loses its user name, as a {scheme} device takes none")
        _take_options(result, options)
    elif scheme in ("ipp", "ipps", "http", "https") and any(
        n.lower() in _OF_CUPS for n, _ in options
    ):
        own = [
            each
            for each in re.split("[&+]", query)
            if each.partition("=")[0].lower() not in _OF_CUPS
        ]
        result.uri = f"{place}?{'&'.join(own)}" if own else place
        _take_options(result, [each for each in options if each[0].lower() in _OF_CUPS])
    return result


def _take_hplip(result: Untangled, options: dict[str, str]) -> None:
    """HPLIP numbers a print server's ports from 1, and those are TCP ports 9100 and up."""
    host, port = options.pop("ip", "") or options.pop("hostname", ""), options.pop("port", "1")
    if re.fullmatch(r"[\w.-]+", host) and port in ("1", "2", "3"):
        result.uri = f"socket://{host}:{9099 + int(port)}"
        _take_options(result, list(options.items()))


def _take_options(result: Untangled, options: list[tuple[str, str]]) -> None:
    for name, value in ((name.lower(), value.lower()) for name, value in options):
        if name == "snmp":
            result.cells |= {"snmp_version": "off"} if value in _FALSE else {}
        elif name == "encryption" and value in ("required", "always"):
            _require_tls(result)
        else:
            result.notes.append(f"it loses the option {name[:40]} of its device URI")


def _require_tls(result: Untangled) -> None:
    found = re.match(r"(ipp|http)://([^/]*)", result.uri, re.IGNORECASE)
    if not found:
        return
    # https has another default port than http, but CUPS stayed on the same port.
    is_port_needed = found[1].lower() == "http" and not re.search(r":[0-9]+$", found[2])
    result.uri = f"ipps://{found[2]}{':80' * is_port_needed}{result.uri[found.end() :]}"
    result.notes.append(
        "it required encryption, so its device is reached by ipps. Test the connection, and "
        "enter a certificate pin if the certificate is self-signed"
    )
