"""Removes CUPS's options and wrapper backends from a device URI, with notes on what is lost."""

import re
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

_SCHEME = r"(?:ipps?|https?|socket|lpd|hp|hpfax|smb|usb|dnssd|file)"
# Like papercut:socket://…, tea4cups:/ipp://… and beh:/1/0/30/socket://…
_WRAPPER = re.compile(
    rf"(?!{_SCHEME}:)([a-z][\w.+-]*):/*(?:[0-9]+/)*(?=(?:[a-z][\w.+-]*:/*(?:[0-9]+/)*)*?{_SCHEME}:)",
    re.I,
)
# The options of CUPS's own backends. Any other option in an IPP URI may be meant for the device.
_CUPS_OPTIONS = {
    "waitjob",
    "waitprinter",
    "encryption",
    "snmp",
    "version",
    "compression",
    "contimeout",
}
_FALSE = ("false", "no", "off")
_MAX_WRAPPERS = 4


@dataclass
class CleanedUri:
    uri: str
    cells: dict[str, str] = field(default_factory=dict)  # Printer fields that replace options.
    notes: list[str] = field(default_factory=list)


def clean_uri(uri: str) -> CleanedUri:
    """Return the URI in a form that WPRN accepts. The notes never quote a possible password."""
    result = CleanedUri(uri)
    for _ in range(_MAX_WRAPPERS):
        if found := _WRAPPER.match(result.uri[:300]):
            result.uri = result.uri[found.end() :]
            result.notes.append(
                f"its jobs will not pass through {found[1]}, so that program cannot count, hold "
                "or retry them"
            )
    scheme = result.uri.partition(":")[0].lower()
    place, _, query = result.uri.partition("?")
    options = parse_qsl(query.replace("+", "&"), keep_blank_values=True)
    cups_options = [(name, value) for name, value in options if name.lower() in _CUPS_OPTIONS]
    if scheme == "hp":
        _take_hplip(result, dict(options))
    elif scheme in ("socket", "lpd"):
        result.uri = re.sub(r"(?<=//)[^/@]*@", "", place, count=1)
        if result.uri != place:
            result.notes.append(f"the user name is left out, as {scheme}:// addresses have none")
        _take_options(result, options)
    elif scheme in ("ipp", "ipps", "http", "https") and cups_options:
        own = [
            each
            for each in re.split("[&+]", query)
            if each.partition("=")[0].lower() not in _CUPS_OPTIONS
        ]
        result.uri = f"{place}?{'&'.join(own)}" if own else place
        _take_options(result, cups_options)
    return result


def _take_hplip(result: CleanedUri, options: dict[str, str]) -> None:
    """Turn an HPLIP URI into a socket URI. HPLIP's ports 1 to 3 are TCP ports 9100 to 9102."""
    host = options.pop("ip", "") or options.pop("hostname", "")
    port = options.pop("port", "1")
    if re.fullmatch(r"[\w.-]+", host) and port in ("1", "2", "3"):
        result.uri = f"socket://{host}:{9099 + int(port)}"
        _take_options(result, list(options.items()))


def _take_options(result: CleanedUri, options: list[tuple[str, str]]) -> None:
    for name, value in ((name.lower(), value.lower()) for name, value in options):
        if name == "snmp":
            if value in _FALSE:
                result.cells["snmp_version"] = "off"
        elif name == "encryption" and value in ("required", "always"):
            _require_tls(result)
        else:
            result.notes.append(f"the option {name[:40]} is left out of its device address")


def _require_tls(result: CleanedUri) -> None:
    found = re.match(r"(ipp|http)://([^/]*)", result.uri, re.IGNORECASE)
    if not found:
        return
    # CUPS encrypted on http's own port, 80, which is not the default port of ipps.
    is_port_needed = found[1].lower() == "http" and not re.search(r":[0-9]+$", found[2])
    port = ":80" if is_port_needed else ""
    result.uri = f"ipps://{found[2]}{port}{result.uri[found.end() :]}"
    result.notes.append(
        "it required encryption, so its device address starts with ipps://. Test the connection. "
        "If the device's certificate is self-signed, enter the printer's certificate pin"
    )
