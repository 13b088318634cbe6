"""Remembers which device has each address.

That shows when another device takes an address over, and when one device has two addresses.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from django.db import transaction

from printers.devices.device import Device
from printers.models import OutputDevice, Printer
from printers.protocol.device.identity import Identity, is_same_device

UNNAMED: Identity = {"nothing": ""}  # Stands for a device that answers, but gives no mark.


class Sighting(NamedTuple):
    """What has been learned of the device at an address. An empty part was not learned."""

    identity: Identity = {}
    place: str = ""  # The address's key, with the host's IP address in place of its name.


def row_of(device: Device) -> OutputDevice:
    key = device.uri.output_key
    return OutputDevice.objects.filter(key=key).first() or OutputDevice(key=key)


def has_stranger(printer: Printer) -> bool:
    device = Device.of_valid(printer)
    return bool(device and row_of(device).stranger)


def apply(row: OutputDevice, sighting: Sighting) -> bool:
    """Bring the row up to date, without saving it. Return whether it has changed."""
    before = row.identity, row.stranger, row.place
    found = sighting.identity
    if found and row.identity and not is_same_device(row.identity, found):
        row.stranger = found
    elif found and found != UNNAMED:
        row.identity, row.stranger = row.identity | found, {}
    row.place = sighting.place or row.place
    return before != (row.identity, row.stranger, row.place)


@transaction.atomic
def note(sightings: Mapping[str, Sighting]) -> dict[str, OutputDevice]:
    """Store what was seen at the addresses with these keys, and return their rows."""
    stored = OutputDevice.objects.in_bulk(sightings)
    rows = {key: stored.get(key) or OutputDevice(key=key) for key in sorted(sightings)}
    OutputDevice.objects.bulk_create(
        [row for key, row in rows.items() if apply(row, sightings[key])],
        update_conflicts=True,
        unique_fields=["key"],
        update_fields=["identity", "stranger", "place"],
    )
    return rows


def adopt_stranger(row: OutputDevice) -> bool:
    """Make the stranger at an address its known device. Return False if there is no stranger."""
    identity = {} if row.stranger == UNNAMED else row.stranger
    seen = OutputDevice.objects.filter(key=row.key)
    return bool(row.stranger and seen.update(identity=identity, stranger={}))


def aliases_of(rows: Mapping[str, OutputDevice]) -> dict[str, str]:
    """Return the key to use in place of each key that is only another name of a device.

    The marks alone are not enough, because some makers give a whole series the same ones.
    """
    named = [row for row in rows.values() if row.place not in ("", row.key)]
    neighbours = defaultdict(list)
    for each in OutputDevice.objects.filter(place__in=[row.place for row in named]):
        neighbours[each.place].append(each)
    aliases = {}
    for row in named:
        twins = [each.key for each in neighbours[row.place] if _are_twins(row, each)]
        first = row.place if row.place in twins else min(twins, default=row.key)
        if first != row.key:
            aliases[row.key] = first
    return aliases


def _are_twins(one: OutputDevice, other: OutputDevice) -> bool:
    if one.identity and other.identity:
        return is_same_device(one.identity, other.identity)
    # By HTTP, two names of one IP address can lead to different devices.
    return not one.key.startswith("ipp:")


def stranger_in_words(row: OutputDevice) -> str:
    """Tell staff that another device has taken over the row's address, and what to do."""
    return (
        f"Another device has this address now: it has {_in_words(row.stranger)}, and the known one "
        f"has {_in_words(row.identity)}. Jobs wait on the server. Correct the device address, or "
        "choose “Use the new device” on the printer's page."
    )


def _in_words(identity: Identity) -> str:
    if "serial" in identity:
        return f"the serial number {identity['serial']}"
    return f"the UUID {identity['uuid']}" if "uuid" in identity else "given no serial or UUID"
