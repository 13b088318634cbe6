"""Lists the printers that work without a driver, by CUPS-Get-Printers or in an Apple profile.

The profile's format is that of apple/device-management.
"""

import plistlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from uuid import NAMESPACE_URL, uuid5

from django.db.models import prefetch_related_objects

from printers.devices.verdict import State, state_of
from printers.driverless.setup import Setup
from printers.models import Printer
from printers.protocol import names
from printers.protocol.errors import FormatError
from printers.protocol.ipp import Attributes, Group, Message, clipped, values
from printers.protocol.ipp.codes import GroupTag, PrinterState, Tag
from printers.protocol.ipp.requests import requested, respond
from printers.protocol.names import name_key, search_score
from printers.runtime.loops import skipping_bad_row

_IN_A_ROW = 2  # With a lower score, "Floor 2" would include "Floor 4, room 2".


class Listed(NamedTuple):
    printer: Printer
    setup: Setup


def usable(printers: Iterable[Printer], *systems: str) -> list[Listed]:
    """Return the printers that one of these operating systems can use without a driver."""
    listed = []
    printers = list(printers)
    prefetch_related_objects(printers, "profile")
    for printer in printers:
        with skipping_bad_row(printer):
            setup = Setup.of(printer)
            if any(map(setup.serves, systems)):
                listed.append(Listed(printer, setup))
    return listed


def chosen_printers(names: Collection[str] = (), location: str = "") -> list[Printer]:
    """Return the printers for a list that anyone may read.

    These are the named printers and those at the location, or all if neither is given. A printer
    with allowed networks is included only if it is named.
    """
    printers = {each.name_key: each for each in Printer.objects.select_related("driver")}
    if unknown := [name for name in names if name_key(name) not in printers]:
        raise FormatError(f'There is no printer "{unknown[0]}".')
    named = set(map(name_key, names))

    def is_included(printer: Printer) -> bool:
        is_there = search_score(location, printer.location) == _IN_A_ROW if location else not named
        return is_there and not printer.allowed_networks

    return [each for key, each in printers.items() if key in named or is_included(each)]


# The bits of CUPS's printer-type.
_REMOTE, _BLACK, _COLOR, _DUPLEX, _REJECTING = 0x2, 0x4, 0x8, 0x10, 0x80000
_STOPPED = (State.STOPPED, State.OFF, State.PAUSED)


def answer_get_printers(request: Message, address: str, base_url: str) -> Message:
    """List the printers that the client at this address may use without a driver."""
    asked = request.operation_group
    printers = Printer.objects.open_to(address).select_related("driver", "status")
    printers = printers.defer("status__encoded_capabilities")
    if first := asked.text("first-printer-name"):
        printers = printers.filter(name_key__gte=names.name_key(first))
    if location := asked.text("printer-location"):
        printers = printers.filter(location__iexact=location)
    listed = usable(printers, "cups")
    limit = asked.number("limit") or 0
    if limit > 0:
        listed = listed[:limit]
    described = (requested(request, _attributes(each, base_url), ("all",)) for each in listed)
    return respond(request, *(Group(GroupTag.PRINTER, each) for each in described))


def _attributes(listed: Listed, base_url: str) -> Attributes:
    printer, setup = listed
    uri = names.ipp_uri(base_url, printer.name)
    is_stopped = state_of(printer).state in _STOPPED
    reason = "other-error" if is_stopped else "none"
    kind = _REMOTE | _BLACK
    if setup.offers_color:
        kind |= _COLOR
    if setup.device_duplex:
        kind |= _DUPLEX
    if printer.paused:
        kind |= _REJECTING
        reason = "paused"
    return {
        "printer-name": values(Tag.NAME, printer.name),
        "printer-uri-supported": values(Tag.URI, uri),
        "uri-security-supported": values(Tag.KEYWORD, "tls" if uri.startswith("ipps") else "none"),
        "uri-authentication-supported": values(Tag.KEYWORD, "requesting-user-name"),
        "device-uri": values(Tag.URI, uri),
        "printer-uuid": values(Tag.URI, f"urn:uuid:{printer.uuid}"),
        "printer-info": values(Tag.TEXT, clipped(printer.comment or printer.name, 127)),
        "printer-location": values(Tag.TEXT, clipped(printer.location, 127)),
        "printer-make-and-model": values(Tag.TEXT, clipped(printer.model_name, 127)),
        "printer-state": values(
            Tag.ENUM, PrinterState.STOPPED if is_stopped else PrinterState.IDLE
        ),
        "printer-state-reasons": values(Tag.KEYWORD, reason),
        "printer-is-accepting-jobs": values(Tag.BOOLEAN, not printer.paused),
        "printer-is-shared": values(Tag.BOOLEAN, True),
        "printer-type": values(Tag.ENUM, kind),
    }


PROFILE_TYPE = "application/x-apple-aspen-config"


def apple_profile(listed: Sequence[Listed], base_url: str, title: str, scope: str) -> bytes:
    """Return the profile. Installing it replaces an earlier profile with the same `scope`."""
    identifier = f"wprn.{uuid5(NAMESPACE_URL, f'{base_url}#{scope}')}"
    entries = []
    for printer, _ in listed:
        address = urlsplit(names.ipp_uri(base_url, names.alias_of(printer.uuid)))
        entries.append(
            {
                "IPAddress": address.hostname,
                "Port": address.port,
                "ResourcePath": address.path.removeprefix("/"),
                "ForceTLS": address.scheme == "ipps",
            }
        )
    air_print = _payload("com.apple.airprint", f"{identifier}.airprint", "AirPrint")
    profile = _payload("Configuration", identifier, clipped(title, 200))
    return plistlib.dumps(profile | {"PayloadContent": [air_print | {"AirPrint": entries}]})


def _payload(kind: str, identifier: str, title: str) -> dict[str, Any]:
    return {
        "PayloadType": kind,
        "PayloadVersion": 1,
        "PayloadIdentifier": identifier,
        "PayloadUUID": str(uuid5(NAMESPACE_URL, identifier)).upper(),
        "PayloadDisplayName": title,
    }
