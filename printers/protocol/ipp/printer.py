"""Builds a printer's IPP description (RFC 8011, 5.4) from its own data and its device's."""

import re
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

from printers.protocol.ipp import Attributes, Group, clipped, values
from printers.protocol.ipp.codes import OF_EVERYWHERE, Operation, PrinterState, Tag
from printers.protocol.ipp.relay import holds_uri
from printers.protocol.ipp.requests import CHARSETS, VERSIONS

RAW = "application/octet-stream"
OPEN_JOB_SECONDS = 300  # How long a created job waits for its document.
_CAPABILITY = re.compile(
    r".+-(supported|default|ready|database)|marker-.+|pages-per-minute.*|printer-supply.*"
    r"|printer-(device-id|kind|input-tray|output-tray)|pwg-raster-.+|pclm-.+|queued-job-count"
    r"|multiple-operation-time-out.*|landscape-orientation-requested-preferred"
    r"|mopria-certified|document-format-preferred|printer-firmware-.+"
)
# Capabilities that a device may have, but that clients cannot use through WPRN.
_NOT_RELAYED = re.compile(
    r"notify-.+|identify-actions-default|.+-settable-attributes-supported|reference-uri-schemes-supported"
    r"|job-ids-supported|printer-(op|error)-policy.*|client-print-support-files-supported"
    r"|printer-strings-.+|printer-get-attributes-supported"
)
# The device's features that are passed on. Any other needs operations that WPRN does not relay.
# `printers.driverless` decides whether a printer offers IPP Everywhere.
_RELAYED_FEATURE = re.compile(r"airprint-.+|wfds-print-.+|page-overrides")
_MEMBERS_WITHOUT_VALUES = ("media-size", "media-size-name", "media-source-properties")
_SUPPLY_FIELD = re.compile(r"\b(\w++)=([^;]*)")


class Supply(NamedTuple):
    name: str
    percent: int | None


@dataclass(frozen=True)
class Description:
    """The facts about a printer that WPRN states itself, whatever the device says."""

    name: str
    model: str
    location: str
    comment: str
    uuid: str
    uris: Sequence[str]
    page: str
    state: PrinterState
    reasons: Sequence[str]
    message: str
    accepting: bool
    queued_jobs: int = 0


def capabilities_of(device: Group) -> Attributes:
    """Return the device's attributes that WPRN passes on to clients."""
    return {
        name: items
        for name, items in device.attributes.items()
        if _CAPABILITY.fullmatch(name) and not _NOT_RELAYED.fullmatch(name) and not holds_uri(items)
    }


def without_supplies(attributes: Attributes) -> Attributes:
    """Return the attributes, less those that describe supplies."""
    prefixes = "marker-", "printer-supply"
    return {name: items for name, items in attributes.items() if not name.startswith(prefixes)}


def supplies_of(device: Group) -> list[Supply]:
    """Return what is left of each supply. For a waste box, that is the room left."""
    supplies = _markers(device) or _printer_supplies(device)
    # Negative levels stand for "unknown" and "some left".
    return [
        Supply(clipped(name, 127), level if level is not None and 0 <= level <= 100 else None)
        for name, level in supplies[:32]
    ]


def _markers(device: Group) -> list[Supply]:
    """Read the form that CUPS defines, in which a waste box's level rises as the box fills."""
    levels, lows, highs = (
        [value.number for value in device.attributes.get(f"marker-{each}", [])]
        for each in ("levels", "low-levels", "high-levels")
    )
    names = device.texts("marker-names")
    kinds = device.texts("marker-types")
    supplies: list[Supply] = []
    for name, level, low, high, kind in zip_longest(names, levels, lows, highs, kinds):
        if name is None or len(supplies) == len(levels):
            break
        is_waste = "waste" in f"{kind} {name}".lower()
        # A high level under 100 is where a box counts as nearly full. CUPS also documents 0.
        rises = high is not None and (high == 0 or not low) and high < 100
        if rises and (is_waste or (high and not kind)):
            level = 100 - level if level is not None and level >= 0 else None
        elif is_waste and not low:
            level = None  # Nothing says which way this device counts, and makers differ.
        supplies.append(Supply(f"{name} (room left)" if is_waste else name, level))
    return supplies


def _printer_supplies(device: Group) -> list[Supply]:
    """Read the form of PWG 5100.13, which fewer devices use."""
    supplies = []
    described = device.texts("printer-supply-description")
    is_full = any("waste" in each for each in device.texts("printer-state-reasons"))
    for name, supply in zip(described, device.texts("printer-supply"), strict=False):
        fields = {key.lower(): value for key, value in _SUPPLY_FIELD.findall(supply)}
        level, most = (_whole_number(fields.get(key, "")) for key in ("level", "maxcapacity"))
        percent = max(100 * level // most, min(level, 1)) if level is not None and most else None
        if "waste" in fields.get("type", "") or fields.get("class") == "receptacleThatIsFilled":
            # The level should be the room left, but some devices give 0 for an empty box.
            name = f"{name} (room left)"
            if percent == 0 and not is_full:
                percent = None
        supplies.append(Supply(name, percent))
    return supplies


def _whole_number(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[0-9]{1,10}", text) else None


def bare_reason(reason: str) -> str:
    """Return a state reason without its suffix of severity."""
    return re.sub(r"-(report|warning|error)\Z", "", reason)


def up_time(moment: float) -> int:
    """Return a time as IPP's printer-up-time.

    This is Unix time, as in CUPS, because every process agrees on it and a restart does not reset
    it.
    """
    return int(moment) & 0x7FFFFFFF


def printer_attributes(printer: Description, capabilities: Attributes) -> Attributes:
    """Return a printer's attributes. WPRN's own override the device's `capabilities`."""
    required = {
        "document-format-default": values(Tag.MEDIA_TYPE, RAW),
        "document-format-supported": values(Tag.MEDIA_TYPE, RAW),
        "pdl-override-supported": values(Tag.KEYWORD, "not-attempted"),
        "media-col-default": values(Tag.NO_VALUE, b""),
    }
    security = ["tls" if uri.startswith(("ipps", "https")) else "none" for uri in printer.uris]
    ours = {
        "printer-uri-supported": values(Tag.URI, *printer.uris),
        "uri-security-supported": values(Tag.KEYWORD, *security),
        "uri-authentication-supported": values(Tag.KEYWORD, "requesting-user-name") * len(security),
        "printer-name": values(Tag.NAME, printer.name),
        # Assumed: Windows picks the driver by this attribute, so give the INF's model name.
        "printer-make-and-model": values(Tag.TEXT, printer.model),
        "printer-location": values(Tag.TEXT, clipped(printer.location, 127)),
        "printer-info": values(Tag.TEXT, clipped(printer.comment or printer.name, 127)),
        "printer-more-info": values(Tag.URI, printer.page),
        "printer-uuid": values(Tag.URI, f"urn:uuid:{printer.uuid}"),
        "printer-state": values(Tag.ENUM, printer.state),
        "printer-state-reasons": values(Tag.KEYWORD, *printer.reasons or ["none"]),
        "printer-state-message": values(Tag.TEXT, clipped(printer.message, 255)),
        "printer-is-accepting-jobs": values(Tag.BOOLEAN, printer.accepting),
        "printer-up-time": values(Tag.INTEGER, up_time(time.time())),
        "ipp-versions-supported": values(Tag.KEYWORD, *(f"{a}.{b}" for a, b in VERSIONS)),
        "operations-supported": values(Tag.ENUM, *sorted({*Operation} - OF_EVERYWHERE)),
        "compression-supported": values(Tag.KEYWORD, "none", "gzip", "deflate"),
        "multiple-document-jobs-supported": values(Tag.BOOLEAN, True),
        "multiple-operation-time-out": values(Tag.INTEGER, OPEN_JOB_SECONDS),
        "multiple-operation-time-out-action": values(Tag.KEYWORD, "process-job"),
        "which-jobs-supported": values(Tag.KEYWORD, "not-completed", "completed", "all"),
        "queued-job-count": values(Tag.INTEGER, printer.queued_jobs),
        "charset-configured": values(Tag.CHARSET, CHARSETS[0]),
        "charset-supported": values(Tag.CHARSET, *CHARSETS),
        "natural-language-configured": values(Tag.LANGUAGE, "en"),
        "generated-natural-language-supported": values(Tag.LANGUAGE, "en"),
    }
    features = [
        value
        for value in capabilities.get("ipp-features-supported", [])
        if _RELAYED_FEATURE.fullmatch(value.text)
    ]
    # Some devices name a member of media-col for which they offer no values.
    members = [
        value
        for value in capabilities.get("media-col-supported", [])
        if f"{value.text}-supported" in capabilities or value.text in _MEMBERS_WITHOUT_VALUES
    ]
    narrowed = {"ipp-features-supported": features, "media-col-supported": members}
    narrowed["identify-actions-supported"] = []
    attributes = required | capabilities | ours | narrowed
    return {name: items for name, items in attributes.items() if items}
