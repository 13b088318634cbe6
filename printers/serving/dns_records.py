"""Printers as DNS-SD services (RFC 6763, PWG 5100.14 section 4.2), and a zone file of those."""

import ipaddress
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from printers.protocol import names
from printers.protocol.errors import FormatError
from printers.protocol.ipp import clipped
from printers.serving.listing import Listed

_LABEL_BYTES = 63
_TEXT_BYTES = 255
# One DNS answer must hold a pointer to every printer, and has 65,535 bytes.
_ANSWER_BYTES = 65_000
_POINTER_BYTES = 15


class Service(NamedTuple):
    instance: str
    kind: str  # "_ipp._tcp" or "_ipps._tcp".
    subtypes: list[str]
    host: str
    port: int
    text: dict[str, str]


def services(listed: Sequence[Listed], base_url: str) -> Iterator[Service]:
    for printer, setup in listed:
        alias = names.alias_of(printer.uuid)
        address = urlsplit(names.ipp_uri(base_url, alias))
        text = {
            "txtvers": "1",
            "qtotal": "1",
            "rp": address.path.removeprefix("/"),
            "ty": printer.model_name,
            "note": printer.location,
            "adminurl": base_url + printer.lasting_page,
            "pdl": ",".join(setup.formats),
            "UUID": str(printer.uuid),
            "Color": "T" if setup.offers_color else "F",
            "Duplex": "T" if setup.device_duplex else "F",
            "kind": "document",
            **({"URF": ",".join(setup.urf)} if setup.serves("ios") else {}),
            **({"TLS": "1.2"} if address.scheme == "ipps" else {}),
        }
        instance = printer.name
        if len(instance.encode()) > _LABEL_BYTES:  # Two long names may begin alike.
            instance = f"{clipped(instance, _LABEL_BYTES - 7)} {printer.uuid.hex[:6]}"
        yield Service(
            instance=instance,
            kind=f"_{address.scheme}._tcp",
            subtypes=["_print", "_universal"] if setup.serves("ios") else ["_print"],
            host=address.hostname or "",
            port=address.port or 0,
            text={key: clipped(value, _TEXT_BYTES - len(key) - 1) for key, value in text.items()},
        )


def zone_file(listed: Sequence[Listed], base_url: str, zone: str) -> str:
    """Return records to include in the zone. They have absolute names, and none is SOA or NS."""
    zone = zone.strip().strip(".").lower()
    if not re.fullmatch(r"(?=.{1,160}\Z)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*", zone):
        raise FormatError("Give the zone as a domain name in ASCII, like print.example.org.")
    found = list(services(listed, base_url))
    if sum(len(each.instance.encode()) + _POINTER_BYTES for each in found) > _ANSWER_BYTES:
        raise FormatError(
            f"{len(found)} printers do not fit one DNS answer. Export a zone for each location."
        )
    host = urlsplit(base_url).hostname or ""
    lines = [f"{name}._dns-sd._udp.{zone}. 3600 IN PTR {zone}." for name in ("b", "lb")]
    try:  # An SRV record needs a host name, so an IP address gets a name in the zone.
        address = ipaddress.ip_address(host)
    except ValueError:
        pass
    else:
        host = f"wprn-server.{zone}"
        lines.append(f"{host}. 3600 IN {'A' if address.version == 4 else 'AAAA'} {address}")
    for kind in dict.fromkeys(each.kind for each in found):
        lines.append(f"_services._dns-sd._udp.{zone}. 3600 IN PTR {kind}.{zone}.")
    for each in found:
        name = f"{_escaped(each.instance, 'A-Za-z0-9_-')}.{each.kind}.{zone}."
        owners = [each.kind, *(f"{subtype}._sub.{each.kind}" for subtype in each.subtypes)]
        texts = (_escaped(f"{key}={value}", " !#-:<-\\[\\]-~") for key, value in each.text.items())
        lines += [f"{owner}.{zone}. 3600 IN PTR {name}" for owner in owners]
        lines.append(f"{name} 3600 IN SRV 0 0 {each.port} {host}.")
        lines.append(f"{name} 3600 IN TXT " + " ".join(f'"{text}"' for text in texts))
    return "\n".join([*lines, ""])


def _escaped(text: str, plain: str) -> str:
    """Write each byte outside the class `plain` as a zone file's three decimal digits."""
    return re.sub(
        f"[^{plain}]".encode(), lambda byte: b"\\%03d" % byte[0][0], text.encode()
    ).decode()
