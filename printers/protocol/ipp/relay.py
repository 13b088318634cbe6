"""Decides which of a job's attributes reach an IPP device, and which other clients may see."""

import re
from collections.abc import Collection

from printers.protocol.ipp import Attributes, Group, Message, Value, opening_group, values
from printers.protocol.ipp.codes import NAMES_A_JOB, GroupTag, Operation, Status, Tag
from printers.protocol.ipp.requests import Addresses, job_number, respond, target_job

# The operation attributes that reach a device. Any other could affect other queues' jobs, or make
# the device purge or fetch something.
_OPERATION_ATTRIBUTES = {
    "attributes-natural-language",
    "compression",
    "document-format",
    "document-format-details",
    "document-name",
    "document-natural-language",
    "document-password",
    "first-index",
    "ipp-attribute-fidelity",
    "job-impressions",
    "job-k-octets",
    "job-media-sheets",
    "job-name",
    "job-password",
    "job-password-encryption",
    "last-document",
    "limit",
    "message",
    "my-jobs",
    "requested-attributes",
    "requesting-user-name",
    "which-jobs",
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
    request: Message, device_uri: str, versions: Collection[tuple[int, int]] = ()
) -> Message:
    """Return a client's request, readdressed to the device and without unsafe attributes.

    `versions` are the IPP versions that the device speaks, if they are known.
    """
    target = {"printer-uri": values(Tag.URI, device_uri)}
    if request.code in NAMES_A_JOB:
        target["job-id"] = values(Tag.INTEGER, target_job(request))
    own = _without_uris(request.operation_group.attributes)
    own = {name: items for name, items in own.items() if name in _OPERATION_ATTRIBUTES}
    if request.code == Operation.GET_JOBS:
        # The caller filters the answer by job ID, and only then applies the client's limit.
        own.pop("limit", None)
        wanted = request.operation_group.texts("requested-attributes")
        if wanted and "job-id" not in wanted:
            own["requested-attributes"] = values(Tag.KEYWORD, "job-id", *wanted)
    groups = [opening_group(target | own)]
    for group in request.groups:
        if group.tag in _RELAYED_GROUPS:
            kept = _without_uris(group.attributes)
            groups.append(Group(group.tag, {n: v for n, v in kept.items() if n not in _TARGETS}))
    version = max(request.version, _OLDEST_DEVICE_VERSION)
    if versions:
        version = max((each for each in versions if each <= version), default=min(versions))
    return Message(version, request.code, request.request_id, groups)


def without_private(job: Attributes) -> Attributes:
    """Return the attributes of a job that clients other than its owner may see."""
    return {name: items for name, items in job.items() if _PUBLIC.fullmatch(name)}


def owner_query(relayed: Message) -> Message:
    """Return a request that asks the device which queue holds the job that `relayed` names."""
    own = relayed.operation_group.attributes
    kept = {name: own[name] for name in own if name in (*_TARGETS, "requesting-user-name")}
    kept["requested-attributes"] = values(Tag.KEYWORD, "job-printer-uri")
    operation = Operation.GET_JOB_ATTRIBUTES
    return Message(relayed.version, operation, relayed.request_id, [opening_group(kept)])


def response_for_client(request: Message, answer: Message, addresses: Addresses) -> Message:
    """Return a device's answer for the client, with WPRN's addresses in place of the device's."""
    groups = [
        Group(group.tag, _with_our_uris(group, addresses))
        for group in answer.groups
        if group.tag in (*_RELAYED_GROUPS, GroupTag.UNSUPPORTED)
    ]
    # A client cannot authenticate to the device through WPRN, and would prompt its user forever.
    status = Status.NOT_AUTHORIZED if answer.code == Status.NOT_AUTHENTICATED else answer.code
    note = answer.operation_group.text("status-message")
    return respond(request, *groups, status=status, note=note)


def _with_our_uris(group: Group, addresses: Addresses) -> Attributes:
    ours = {
        "job-printer-uri": addresses.printer,
        "printer-uri": addresses.printer,
        "job-more-info": addresses.page,
    }
    if number := job_number(group):
        ours["job-uri"] = addresses.job(number)
    return {
        name: values(Tag.URI, ours[name]) if name in ours else items
        for name, items in group.attributes.items()
        if name in ours or not holds_uri(items)
    }


def _without_uris(attributes: Attributes) -> Attributes:
    return {name: items for name, items in attributes.items() if not holds_uri(items)}


def holds_uri(items: list[Value]) -> bool:
    return any(value.tag == Tag.URI for value in items)
