"""Lists the printers that work without a driver, by CUPS-Get-Printers or in an Apple profile.

The profile's format is that of apple/device-management.
"""

import asyncio
import plistlib
import threading
from collections.abc import Collection, Iterable, Sequence
from functools import cache, lru_cache
from itertools import compress, islice
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from uuid import NAMESPACE_URL, uuid5

from printers.driverless import sandbox
from printers.driverless.setup import Setup
from printers.models import Printer
from printers.models.printer_queryset import with_profiles
from printers.models.search import has_phrase
from printers.protocol import names, networks
from printers.protocol.errors import FormatError
from printers.protocol.ipp import Group, IppError, Message, clipped, values
from printers.protocol.ipp.codes import GroupTag, PrinterState, Status, Tag
from printers.protocol.ipp.requests import requested, respond
from printers.protocol.names import name_key
from printers.runtime.database import in_database
from printers.runtime.loops import Loop, skipping_bad_row
from printers.serving.directory import Entry, directory
from printers.status import FAULTS, states_of


class Listed(NamedTuple):
    printer: Printer
    setup: Setup


def usable(printers: Iterable[Printer], *systems: str) -> list[Listed]:
    """Return the printers that one of these operating systems can use without a driver."""
    listed = []
    for printer in with_profiles(printers):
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
        is_there = has_phrase(printer.location, location) if location else not named
        return is_there and not printer.allowed_networks

    return [each for key, each in printers.items() if key in named or is_included(each)]


# The bits of CUPS's printer-type.
_REMOTE, _BLACK, _COLOR, _DUPLEX, _REJECTING = 0x2, 0x4, 0x8, 0x10, 0x80000
_REFRESH_SECONDS = 10  # For faults only. Devices are polled less often than this.
_TAGS = {
    "printer-name": Tag.NAME,
    "printer-uri-supported": Tag.URI,
    "uri-security-supported": Tag.KEYWORD,
    "uri-authentication-supported": Tag.KEYWORD,
    "device-uri": Tag.URI,
    "printer-uuid": Tag.URI,
    "printer-info": Tag.TEXT,
    "printer-location": Tag.TEXT,
    "printer-make-and-model": Tag.TEXT,
    "printer-state": Tag.ENUM,
    "printer-state-reasons": Tag.KEYWORD,
    "printer-is-accepting-jobs": Tag.BOOLEAN,
    "printer-is-shared": Tag.BOOLEAN,
    "printer-type": Tag.ENUM,
}
_GROUP, _END = bytes([GroupTag.PRINTER]), bytes([GroupTag.END])


class _EncodedPrinter(NamedTuple):
    entry: Entry
    is_faulty: bool
    attributes: tuple[bytes, ...]  # In the order of `_TAGS`.
    group: bytes  # All of the attributes, which is what most clients ask for.


class _EncodedList(NamedTuple):
    """The listed printers by the keys of their names, and what the list was made from."""

    printers: dict[str, _EncodedPrinter]
    entries: dict[str, Entry]
    faulty: set[int]
    can_convert: bool


class CupsList:
    """Answers CUPS-Get-Printers from the directory. A printer is encoded once for each change."""

    def __init__(self) -> None:
        self._faulty: set[int] = set()
        self._by_base_url: dict[str, _EncodedList] = {}
        self._encoding = threading.Lock()

    async def keep_fresh(self) -> None:
        await Loop("refreshing the list of printers", pause=_REFRESH_SECONDS).run(self._refresh)

    async def _refresh(self) -> None:
        states = await in_database(states_of, Printer.objects.all())
        self._faulty = {pk for pk, each in states.items() if not FAULTS.isdisjoint(each)}

    async def answer(self, request: Message, address: str, base_url: str) -> bytes:
        """List the printers that the client at this address may use without a driver."""
        if not directory.is_kept_fresh:
            await directory.refresh()
            await self._refresh()
        if not directory.is_loaded:
            raise IppError(Status.SERVICE_UNAVAILABLE, "The database is down. Try again shortly.")
        encoded = self._current(base_url) or await asyncio.to_thread(self._encode, base_url)
        chosen = _asked_for(request.operation_group, address, encoded.printers)
        wanted = requested(request, {name: values(Tag.TEXT, "") for name in _TAGS}, ("all",))
        mask = [name in wanted for name in _TAGS]
        if all(mask):
            groups = [each.group for each in chosen]
        else:
            groups = [_GROUP + b"".join(compress(each.attributes, mask)) for each in chosen]
        return b"".join([respond(request).encode().removesuffix(_END), *groups, _END])

    def _current(self, base_url: str) -> _EncodedList | None:
        """Return the encoded list, unless something has changed since it was made."""
        known = self._by_base_url.get(base_url)
        if not known or known.entries is not directory.entries or known.faulty != self._faulty:
            return None
        return known if known.can_convert == _can_convert() else None

    def _encode(self, base_url: str) -> _EncodedList:
        with self._encoding:
            if current := self._current(base_url):
                return current
            known = self._by_base_url.get(base_url)
            made = _EncodedList({}, directory.entries, self._faulty, _can_convert())
            serves_cups = cache(lambda setup: setup.serves("cups"))  # Most setups are alike.
            for key, entry in sorted(made.entries.items()):
                if serves_cups(entry.setup):
                    is_faulty = entry.id in made.faulty
                    printer = known.printers.get(key) if known else None
                    if not printer or (printer.entry, printer.is_faulty) != (entry, is_faulty):
                        printer = _encoded_printer(entry, is_faulty, base_url)
                    made.printers[key] = printer
            self._by_base_url[base_url] = made
            return made


cups_list = CupsList()


def _can_convert() -> bool:
    """Return whether the programs for conversion are there. Staff may install them at any time."""
    return not sandbox.why_unavailable()


def _asked_for(
    asked: Group, address: str, printers: dict[str, _EncodedPrinter]
) -> Iterable[_EncodedPrinter]:
    first = name_key(asked.text("first-printer-name"))
    location = asked.text("printer-location").casefold()
    allows = cache(lambda allowed: networks.allows(allowed, address))
    matching = (
        each
        for key, each in printers.items()
        if key >= first
        and allows(each.entry.allowed_networks)
        and (not location or each.entry.location.casefold() == location)
    )
    return islice(matching, max(asked.number("limit") or 0, 0) or None)


def _encoded_printer(entry: Entry, is_faulty: bool, base_url: str) -> _EncodedPrinter:
    uri = names.ipp_uri(base_url, entry.name)
    reason = "other-error" if is_faulty else "none"
    kind = _REMOTE | _BLACK
    if entry.setup.offers_color:
        kind |= _COLOR
    if entry.setup.device_duplex:
        kind |= _DUPLEX
    if entry.paused:
        kind |= _REJECTING
        reason = "paused"
    described: dict[str, str | int] = {
        "printer-name": entry.name,
        "printer-uri-supported": uri,
        "uri-security-supported": "tls" if uri.startswith("ipps") else "none",
        "uri-authentication-supported": "requesting-user-name",
        "device-uri": uri,
        "printer-uuid": f"urn:uuid:{entry.uuid}",
        "printer-info": clipped(entry.comment or entry.name, 127),
        "printer-location": clipped(entry.location, 127),
        "printer-make-and-model": clipped(entry.device_model, 127),
        # A queue that takes jobs is idle, as `describe.ipp_state` explains.
        "printer-state": PrinterState.STOPPED if entry.paused else PrinterState.IDLE,
        "printer-state-reasons": reason,
        "printer-is-accepting-jobs": not entry.paused,
        "printer-is-shared": True,
        "printer-type": kind,
    }
    attributes = tuple(_encoded_attribute(name, described[name]) for name in _TAGS)
    return _EncodedPrinter(entry, is_faulty, attributes, _GROUP + b"".join(attributes))


@lru_cache(maxsize=256)  # Half of the attributes are the same for most printers.
def _encoded_attribute(name: str, value: str | int) -> bytes:
    group = Group(GroupTag.PRINTER, {name: values(_TAGS[name], value)})
    # Leave out the message's header, the group's tag and the end tag.
    return Message((2, 0), 0, 1, [group]).encode()[9:-1]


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
