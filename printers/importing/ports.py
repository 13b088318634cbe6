"""Derives a printer's device URI from a Windows port or a CUPS URI, with notes on what is lost."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import parse_qsl, quote

from printers.importing.headings import PORT_NAME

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


_IPV4 = r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}"
# Windows names a port after its address. People and vendors' tools add to either end.
_ADDRESS_PORT = re.compile(rf"(?:[a-z]{{2,8}}[_ -])?({_IPV4})(?:([_: -])([^,]*))?", re.IGNORECASE)
_HOST_PORT = re.compile(
    r"(?:IP_|(?=[^.]+\.[^.]+\.))([a-z0-9-]+(?:\.[a-z0-9-]+)*)(?:([_:])([a-z0-9]+))?", re.IGNORECASE
)
# Ports that lead to a file, a program or a remote session, and so to no device.
_SOFTWARE_PORT = re.compile(
    r"(nul|file|portprompt|shrfax|xpsport):|ts[0-9]+|nul|[a-z]:\\.*|.*\*\.\w+|(cups-pdf|file|hpfax):.*"
    r"|.*onenote.*",
    re.IGNORECASE,
)
# Names that suggest a program's port, but that staff may also give to a real device's port.
_DOUBTFUL_PORT = re.compile(r"(?!(lpt|com)[0-9]+:)[\w .-]+:|.*(pdf|xps).*", re.IGNORECASE)
_SOFTWARE_DRIVER = re.compile(r"pdf|fax|writer|converter|software|virtual", re.IGNORECASE)
# What people write where a printer has no address.
_NO_ADDRESS = re.compile(
    r"[\W_]*|[0.]+|x+(\.x+)*|n[./]?[adv]\.?|k\.?a\.?|tb[acd]|none|null|no|unknown|offline"
    r"|dhcp|auto|dynamic|static|usb[0-9]*|wsd|lo[ck]al|w?lan|wi-?fi|bluetooth|network"
    r"|keine?|unbekannt|aucune?|inconnue?|ningun[ao]|desconocid[ao]",
    re.IGNORECASE,
)
_PROTOCOLS = dict.fromkeys(["1", "raw", "socket", "tcp", "jetdirect", "appsocket"], "socket")
_PROTOCOLS |= dict.fromkeys(["2", "lpr", "lpd", "lprlpd", "lpdlpr"], "lpd")
_PROTOCOLS |= {each: each for each in ("ipp", "ipps", "http", "https")}
# A column "Port" as people fill it in: "9101.0", "TCP 9102", "9102/tcp" or "LPR (queue1)".
_PORT_NUMBER = re.compile(r"(?:([a-z/]+)[ :/(-]*)??([0-9]{2,5})(?:[.,]0+)?[ /(]*([a-z]*)\)?", re.I)
_PORT_QUEUE = re.compile(r"lp[rd][ :/(]+(?:queue[ :]+)?([\w.-]+)\)?", re.IGNORECASE)
_PORT_HINT = re.compile(
    r"(?<![a-z0-9])(9[0-9]{3}|515|631|443|lp[rd]|ipps?|https?)(?![a-z0-9])|^[0-9][0-9 /;+&-]*$",
    re.IGNORECASE,
)
_NAMED_HOST = re.compile(r"^(\w+://(?:[^/@]*@)?)?(?:\[[^\]]*\]|[^:/]+)")
_RAW_PORT, _LPR_PORT = "9100", "515"


class Told(NamedTuple):
    """A device URI that was derived from a row, and how far it can be trusted."""

    uri: str
    is_whole: bool  # True if the row gave the port or the protocol, and not just the host.
    is_by_name: bool = False  # True if the host is from the port's name, which may be out of date.
    note: str = ""  # A warning about anything in the row that the URI leaves out.


def device_of(cells: Mapping[str, str]) -> Told | None:
    """Return the device that a row's address, port, protocol and queue describe, if any."""
    port, address = cells.get(PORT_NAME, "")[:1000], cells.get("address", "")
    if _NO_ADDRESS.fullmatch(address[:100]) or _from_port_name(port):
        return _device_of(cells)
    if parts := _parts_of_port(port):
        return _device_of({**parts, **{n: v for n, v in cells.items() if v}, PORT_NAME: ""})
    device = _device_of(cells)
    is_settled = cells.get("port_number") or _protocol(port) in _PROTOCOLS.values()
    if device and not is_settled and not port.isdecimal() and _PORT_HINT.search(port):
        note = f'its port "{port[:100]}" was not understood, so check its device address'
        return device._replace(note="; ".join(filter(None, [device.note, note])))
    return device


def completed_uri(cells: Mapping[str, str]) -> Told:
    """Return a row's device_uri, with the port, protocol and queue that other columns give it."""
    uri = cells["device_uri"]
    has_more = any(map(cells.get, (PORT_NAME, "port_number", "protocol", "queue")))
    if not has_more or _NO_ADDRESS.fullmatch(uri[:100]):
        return Told(uri, True)
    if not (device := device_of({**cells, "address": uri})):
        return Told(uri, True, note=_unused_note("the port or protocol in its row"))
    return device._replace(uri=uri) if device.uri == f"{uri}:{_RAW_PORT}" else device


def _parts_of_port(port: str) -> dict[str, str]:
    """Return the cells that a "Port" such as "TCP 9102" stands for, or {} for a port name."""
    if found := _PORT_NUMBER.fullmatch(port):
        protocol = _protocol(re.sub(r"(?i)^tcp/ip$", "tcp", found[1] or found[3]))
        if protocol in ("", *_PROTOCOLS.values()) and not (found[1] and found[3]):
            # "TCP 515" names only the transport, so the number decides.
            is_lpr = protocol == "socket" and found[2] == _LPR_PORT
            return {"port_number": found[2], "protocol": "lpd" if is_lpr else protocol}
    found = _PORT_QUEUE.fullmatch(port)
    is_queue = found and found[1].lower() not in ("port", "lpd", "lpr")
    return {"protocol": "lpd", "queue": found[1]} if found and is_queue else {}


def _device_of(cells: Mapping[str, str]) -> Told | None:
    port, host = cells.get(PORT_NAME, "")[:1000], cells.get("address", "")
    host = "" if _NO_ADDRESS.fullmatch(host[:100]) else host
    number = re.sub(r"[.,]0+$", "", cells.get("port_number", "")).lstrip("0")
    protocol, queue = _protocol(cells.get("protocol", "")), cells.get("queue", "")
    # Beside an address, a column "Port" may hold the port's number or its protocol.
    if port.isdecimal() and host:
        port, number = "", number or port
    elif host and _protocol(port) in _PROTOCOLS.values():
        port, protocol = "", protocol or _protocol(port)
    if "," in port and "://" not in port:
        return None  # A pool has several devices, of which staff must choose one.
    named = _from_port_name(port)
    if host and not re.fullmatch(r"[\w.-]+|[0-9a-fA-F:]*::[0-9a-fA-F:]*", host):
        # The address is a whole URI, or includes a port, or is invalid and fails validation later.
        rest = (
            f"the {n} {v}"
            for n, v in (("port", number), ("protocol", protocol), ("queue", queue))
            if v.lower() not in host.lower()
        )
        return Told(host, True, note=_unused_note(", ".join(rest)))
    is_by_name = not host
    if is_by_name:
        if not named or named.is_whole or not (number or protocol or queue):
            return named
        host = named.uri.partition(":")[0]
    host = f"[{host}]" if ":" in host else host
    if named and named.is_whole and not (number or protocol or queue):
        # The address is newer than the port's name, but only the name has the port or the queue.
        return Told(_NAMED_HOST.sub(lambda found: f"{found[1] or ''}{host}", named.uri, 1), True)
    # A column "Queue" may also just repeat the printer's name.
    is_lpr_queue = bool(queue) and queue.casefold() != cells.get("name", "").casefold()
    if not protocol and (number == _LPR_PORT or (is_lpr_queue and not number)):
        protocol = "lpd"
    device = _assembled(host, number, protocol, queue)
    notes = [
        device and device.note,
        named.note if named and not number and protocol != "lpd" else "",
    ]
    return device and device._replace(is_by_name=is_by_name, note="; ".join(filter(None, notes)))


def _protocol(text: str) -> str:
    word = re.sub(r"[\W_]|port$", "", text[:100].lower())
    return _PROTOCOLS.get(word, word)


def _assembled(host: str, number: str, protocol: str, queue: str) -> Told | None:
    """Return the device with these parts, or None if the protocol is unknown."""
    if protocol == "lpd":
        place = host if number in ("", _RAW_PORT, _LPR_PORT) else f"{host}:{number}"
        return Told(f"lpd://{place}/{quote(queue or 'lp')}", True)
    if protocol in ("ipp", "ipps", "http", "https"):
        path = quote(queue.strip("/")) if "/" in queue else "ipp/print"
        note = "" if "/" in queue else _unused_note(queue and f"the queue {queue}")
        return Told(f"{protocol}://{host}{f':{number}' if number else ''}/{path}", True, note=note)
    if protocol not in ("", "socket"):
        return None
    uri = f"{'socket://' if protocol else ''}{host}:{number or _RAW_PORT}"
    return Told(uri, bool(number), note=_unused_note(queue and f"the queue {queue}"))


def _unused_note(parts: str) -> str:
    return f"its device address does not use {parts[:200]}" if parts else ""


def _from_port_name(port: str) -> Told | None:
    """Return the device that a port name such as IP_10.0.0.7 stands for, or None."""
    if "://" in port:
        return Told(port, True) if re.match(r"(ipps?|https?|socket|lpd):", port, re.I) else None
    found = _ADDRESS_PORT.fullmatch(port) or _HOST_PORT.fullmatch(port)
    if not found or re.search(_IPV4, found[3] or "") or port.upper().startswith("WSD"):
        return None
    host, mark, rest = found[1], found[2], (found[3] or "").strip()
    if (mark == ":" and rest.isdecimal()) or re.fullmatch("910[0-9]", rest):
        return Told(f"{host}:{rest}", True, True)
    if mark == ":" and rest.lower() not in ("", "raw"):  # The form of Windows' LPR port monitor.
        return Told(f"lpd://{host}/{quote('lp' if rest.lower() == 'lpr' else rest)}", True, True)
    suggests_other_port = re.fullmatch(
        r"(port|p|lpt|raw)[ _]?[2-9]|lp[rd].*|ipps?", rest, re.IGNORECASE
    )
    note = ""
    if suggests_other_port:
        note = f'its port name ends in "{rest}", so port 9100 may be wrong'
    return Told(f"{host}:{_RAW_PORT}", False, True, note)


def is_connection(cells: Mapping[str, str]) -> bool:
    """Return whether the row is a connection to a printer that another server shares."""
    return cells.get("name", "").startswith("\\\\")


def why_no_device(cells: Mapping[str, str]) -> str:
    """Return why the row has no device of its own, or "" if it is a real printer.

    Windows lists connections, software printers and redirected printers among the real ones.
    """
    if cells.get("device_uri"):
        return ""
    if is_connection(cells):
        return "it is a connection to another server"
    port = cells.get(PORT_NAME, "")[:1000]
    is_software = _SOFTWARE_PORT.fullmatch(port) or (
        _DOUBTFUL_PORT.fullmatch(port) and _SOFTWARE_DRIVER.search(cells.get("driver", ""))
    )
    is_left_out = is_software and cells.get("name") and not device_of(cells)
    return "it is a software or redirected printer" if is_left_out else ""
