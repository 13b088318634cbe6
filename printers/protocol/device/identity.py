"""Tells one device from another, and one of a device's jobs from another of the same number."""

import hashlib
import re

from printers.protocol.ipp import Group, clipped
from printers.protocol.ipp.codes import Tag

# Each mark that a device gives, by its kind. The surest kind comes first.
Identity = dict[str, str]

DEVICE_ATTRIBUTES = ("printer-serial-number", "printer-device-id", "printer-uuid")
_FIXED_MARKS = ("job-uuid", "date-time-at-creation", "time-at-creation")
# Some devices replace these with what they find in the document.
_NAMES = ("job-originating-user-name", "job-name")
JOB_ATTRIBUTES = (*_FIXED_MARKS, *_NAMES)
_SERIAL_IN_DEVICE_ID = re.compile(r"(?:\A|;) *(?:SN|SERN|SERIALNUMBER):([^;]*)", re.IGNORECASE)


def identity_of_device(described: Group) -> Identity:
    in_device_id = _SERIAL_IN_DEVICE_ID.search(described.text("printer-device-id"))
    serial = described.text("printer-serial-number") or (in_device_id[1] if in_device_id else "")
    uuid = described.text("printer-uuid").lower().removeprefix("urn:uuid:")
    return identity_from(serial=serial, uuid=uuid)


def identity_from(**marks: str) -> Identity:
    return {kind: mark for kind, text in marks.items() if (mark := clipped(text, 100).strip())}


def is_same_device(known: Identity, found: Identity) -> bool:
    """Return whether the surest mark that both have is the same.

    A serial number outweighs a UUID, because some devices make up a new UUID at each start.
    """
    return next(
        (known[k] == found[k] for k in ("serial", "uuid") if k in known and k in found), False
    )


def identity_of_job(job: Group) -> Identity:
    """Return the job's marks as digests, because one of them is the job's title."""
    return {
        name: hashlib.sha256(items[0].data).hexdigest()[:16]
        for name in JOB_ATTRIBUTES
        if (items := job.attributes.get(name)) and items[0].tag >= Tag.INTEGER
    }


def is_same_job(known: Identity, found: Identity, *, may_have_restarted: bool) -> bool | None:
    """Return whether the marks are of one job, or None if the device gives none to compare."""
    shared = known.keys() & found.keys()
    if "job-uuid" in shared:
        return known["job-uuid"] == found["job-uuid"]
    # A time of creation counts from the device's start, so it alone may come again.
    compared = shared if may_have_restarted else shared.intersection(_FIXED_MARKS)
    return all(known[name] == found[name] for name in compared) if compared else None
