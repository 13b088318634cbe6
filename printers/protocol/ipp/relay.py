"""Decides which of a job's attributes reach an IPP device, and which other clients may see."""

import re
from collections.abc import Collection

from printers.protocol.ipp import Attributes, Group, Message, Value, opening_group, values
from printers.protocol.ipp.codes import GroupTag, Tag

# The operation attributes that reach a device. Any other could affect other queues' jobs, or make
# the device purge or fetch something.
_OPERATION_ATTRIBUTES = {
    "attributes-natural-language",
    "document-format",
    "document-format-details",
    "document-name",
    "document-natural-language",
    "document-password",
    "ipp-attribute-fidelity",
    "job-impressions",
    "job-k-octets",
    "job-media-sheets",
    "job-name",
    "job-password",
    "job-password-encryption",
    "job-release-action",
    "requesting-user-name",
}
_RELAYED_GROUPS = (GroupTag.JOB, GroupTag.DOCUMENT)
_TARGETS = {"job-id", "job-ids", "job-uri", "printer-uri"}
_OLDEST_DEVICE_VERSION = (1, 1)  # Windows asks in 1.0, which many devices have dropped.

# All that a client learns of a job that is not its own.
_PUBLIC = re.compile(
    r"job-(id|uri|printer-uri|state|state-reasons|printer-up-time|k-octets|priority)"
    r"|job-(impressions|media-sheets)(-completed)?|number-of-intervening-jobs"
    r"|(date-)?time-at-(creation|processing|completed)"
)


def request_for_device(
    request: Message, device_uri: str, versions: Collection[tuple[int, int]]
) -> Message:
    """Return a job's request, readdressed to the device and without unsafe attributes.

    `versions` are the IPP versions that the device speaks.
    """
    own = _without_uris(request.operation_group.attributes)
    own = {name: items for name, items in own.items() if name in _OPERATION_ATTRIBUTES}
    groups = [opening_group({"printer-uri": values(Tag.URI, device_uri)} | own)]
    for group in request.groups:
        if group.tag in _RELAYED_GROUPS:
            kept = _without_uris(group.attributes)
            groups.append(Group(group.tag, {n: v for n, v in kept.items() if n not in _TARGETS}))
    wanted = max(request.version, _OLDEST_DEVICE_VERSION)
    version = max((each for each in versions if each <= wanted), default=min(versions))
    return Message(version, request.code, request.request_id, groups)


def without_private(job: Attributes) -> Attributes:
    """Return the attributes of a job that clients other than its owner may see."""
    return {name: items for name, items in job.items() if _PUBLIC.fullmatch(name)}


def _without_uris(attributes: Attributes) -> Attributes:
    return {name: items for name, items in attributes.items() if not holds_uri(items)}


def holds_uri(items: list[Value]) -> bool:
    return any(value.tag == Tag.URI for value in items)
