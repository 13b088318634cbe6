"""The checks and responses that every IPP operation shares: RFC 8011, section 4.1."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Self

from printers.protocol import names
from printers.protocol.ipp import (
    Attributes,
    Group,
    IppError,
    Message,
    clipped,
    opening_group,
    values,
)
from printers.protocol.ipp.codes import NAMES_A_JOB, GroupTag, Operation, Status, Tag

VERSIONS = ((1, 0), (1, 1), (2, 0))
# Clients may use 2.1 and 2.2 too. Those are not advertised, as they promise operations WPRN lacks.
_TOLERATED_VERSIONS = (*VERSIONS, (2, 1), (2, 2))
CHARSETS = ("utf-8", "us-ascii")
_JOB_NUMBER = re.compile(r"[0-9]{1,10}\Z")
_LARGEST_ID = 2**31 - 1
_OPERATIONS = frozenset(Operation)
_JOB_TEMPLATE = re.compile(
    r"(copies|finishings(-col)?|job-(hold-until|priority|sheets)|media(-col)?|number-up|output-bin"
    r"|multiple-document-handling|orientation-requested|page-ranges|print-(color-mode|quality)"
    r"|print-scaling|printer-resolution|sides)(-default|-supported|-ready)?"
)
# The standards disagree on whether these are job template or description attributes.
_IN_BOTH_GROUPS = re.compile(
    r"(media-(\w+-margin|size|source|type)|overrides|print-(content-optimize|rendering-intent))"
    r"-(default|supported)"
)


def check_opening(request: Message, operations: Container[int]) -> Group:
    """Check what every request has, whatever its target, and return its operation group."""
    if request.version not in _TOLERATED_VERSIONS:
        raise IppError(Status.VERSION_NOT_SUPPORTED, "Use IPP 1.0 to 2.2.")
    if request.code not in operations:
        raise IppError(Status.OPERATION_NOT_SUPPORTED, "This operation is not supported.")
    if not 0 < request.request_id <= _LARGEST_ID:
        raise IppError(Status.BAD_REQUEST, "The request-id must be positive.")
    first = request.groups[0] if request.groups else Group(GroupTag.END)
    opening = list(first.attributes)[:2] if first.tag == GroupTag.OPERATION else []
    if opening != ["attributes-charset", "attributes-natural-language"]:
        raise IppError(Status.BAD_REQUEST, "A request must open with its charset and language.")
    if first.text("attributes-charset").lower() not in CHARSETS:
        raise IppError(Status.CHARSET_NOT_SUPPORTED, "Use the utf-8 charset.")
    return first


def check_request(request: Message) -> Operation:
    """Check a request to a printer, and return its operation. Raise IppError if it is invalid."""
    first = check_opening(request, _OPERATIONS)
    by_job_uri = request.code in NAMES_A_JOB and first.text("job-uri")
    if not first.text("printer-uri") and not by_job_uri:
        raise IppError(Status.BAD_REQUEST, "The request has no printer-uri.")
    if request.code == Operation.SEND_DOCUMENT and first.number("last-document") is None:
        raise IppError(Status.BAD_REQUEST, "Send-Document needs last-document.")
    return Operation(request.code)


def job_number(group: Group) -> int | None:
    """Return the job's number from job-id, or else from the end of job-uri. None if invalid."""
    number = group.number("job-id")
    if number is None and (found := _JOB_NUMBER.search(group.text("job-uri"))):
        number = int(found[0])
    # To CUPS, job 0 is whichever job is printing.
    return number if number and 0 < number <= _LARGEST_ID else None


def target_job(request: Message) -> int:
    if number := job_number(request.operation_group):
        return number
    raise IppError(Status.BAD_REQUEST, "The request needs a valid job-id or job-uri.")


def user_of(request: Message) -> str:
    return clipped(request.operation_group.text("requesting-user-name"), 255) or "anonymous"


def respond(request: Message, *groups: Group, status: int = Status.OK, note: str = "") -> Message:
    """Return a response to the request, in the nearest IPP version that WPRN speaks."""
    fitting = (each for each in _TOLERATED_VERSIONS if each <= request.version)
    version = max(fitting, default=VERSIONS[0])
    explanation = {"status-message": values(Tag.TEXT, clipped(note, 255))} if note else {}
    return Message(version, status, request.request_id, [opening_group(explanation), *groups])


def requested(request: Message, available: Attributes, default: tuple[str, ...]) -> Attributes:
    """Return the attributes that requested-attributes asks for, by name or by group."""
    wanted = set(request.operation_group.texts("requested-attributes") or default)

    def is_wanted(name: str) -> bool:
        if name == "media-col-database":  # Large, so PWG 5100.7 leaves it out of every group.
            return name in wanted
        is_template = _JOB_TEMPLATE.fullmatch(name)
        groups = {"job-template"} if is_template else {"printer-description", "job-description"}
        if _IN_BOTH_GROUPS.fullmatch(name):
            groups.add("job-template")
        return not wanted.isdisjoint({name, "all", *groups})

    return {name: items for name, items in available.items() if items and is_wanted(name)}


@dataclass(frozen=True)
class Addresses:
    """A printer's URIs, as one client should see them."""

    printer: str
    page: str
    client: str = ""  # That client's own network address, if it is known.
    source: str = ""  # The same, or else the address of the proxy that hides it.

    @classmethod
    def for_request(
        cls, request: Message, base_url: str, name: str, client: str = "", source: str = ""
    ) -> Self:
        url = base_url + names.printer_path(name)
        operation = request.operation_group
        target = operation.text("printer-uri") or operation.text("job-uri")
        # RFC 2910, 9.2: a client that names its target by http: gets http: back.
        by_http = target.lower().startswith("http")
        return cls(url if by_http else names.ipp_uri(base_url, name), f"{url}/", client, source)

    def job(self, number: int) -> str:
        return f"{self.printer}/jobs/{number}"
