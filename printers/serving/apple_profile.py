"""A configuration profile for iPhones, iPads and Macs, as apple/device-management defines it."""

import plistlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit
from uuid import NAMESPACE_URL, uuid5

from printers.protocol import names
from printers.protocol.ipp import clipped
from printers.serving.listing import Listed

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
