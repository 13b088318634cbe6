"""A job's ticket: the Print-Job request, without its document, that its device will be sent.

A ticket holds the job's title and perhaps a PIN. So it is encrypted like the document, and erased
together with the document.
"""

import secrets

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from printers.jobs.documents import DamagedError
from printers.models import Job
from printers.protocol import ipp
from printers.protocol.ipp import Attributes, Group, IppError, Message, Value, clipped, values
from printers.protocol.ipp.codes import GroupTag, Operation, Tag
from printers.protocol.ipp.requests import user_of

_NAMES = ("job-name", "document-name")
# These attributes describe the client's request, and not the job.
_LEFT_OUT = {"compression", "last-document", "job-id", "job-uri", "requested-attributes"}
_PLAIN = {"copies", "media", "print-color-mode", "print-quality", "printer-resolution", "sides"}
_HOLD_OPTIONS = ("job-hold-until", "job-hold-until-time")
_RELEASE_ATTRIBUTES = ("job-password", "job-password-encryption", "job-release-action")
_NO_HOLD = {"job-hold-until": b"no-hold", "job-release-action": b"none"}
_NONCE_BYTES = 12


def ticket_for(*requests: Message) -> Message:
    """Merge a job's requests into one ticket. Where they differ, the first request wins."""
    operation = Group(GroupTag.OPERATION)
    options = Group(GroupTag.JOB)
    for request in requests:
        for group in request.groups:
            if group.tag in (GroupTag.OPERATION, GroupTag.JOB, GroupTag.DOCUMENT):
                merged = operation if group.tag == GroupTag.OPERATION else options
                for name, items in group.attributes.items():
                    if name not in _LEFT_OUT:
                        merged.attributes.setdefault(name, items)
    # Clients put these into either group, but devices look for each only where the standard has it.
    for name, belongs, other in (
        *((name, options, operation) for name in _HOLD_OPTIONS),
        *((name, operation, options) for name in _RELEASE_ATTRIBUTES),
    ):
        if name in other.attributes:
            belongs.attributes.setdefault(name, other.attributes.pop(name))
    for group in (operation, options):
        for name in group.attributes.keys() & _NAMES:
            group.attributes[name] = values(Tag.NAME, _clean(group.attributes[name][0]))
    if "requesting-user-name" in operation.attributes:
        operation.attributes["requesting-user-name"] = values(Tag.NAME, user_of(requests[0]))
    groups = [operation, options] if options.attributes else [operation]
    return Message(requests[0].version, Operation.PRINT_JOB, 1, groups)


def _clean(name: Value) -> str:
    """Return a name as one line of valid UTF-8. Strict devices refuse a job over anything else."""
    text = name.text
    if "\N{REPLACEMENT CHARACTER}" in text and name.tag != Tag.NAME_WITH_LANGUAGE:
        try:
            name.data.decode()
        except UnicodeDecodeError:  # Older Windows programs send their own code page.
            text = name.data.decode("cp1252", errors="replace")
    return clipped(text, 255).strip() or "Untitled"


def plain_options(request: Message) -> bytes:
    """Encode the options that reveal nothing about the user or the document.

    They are stored unencrypted, so clients can still read them after the ticket is erased.
    """
    given = request.group(GroupTag.JOB).attributes
    kept = {
        name: items[:1]
        for name, items in given.items()
        if name in _PLAIN and len(items[0].data) < 64 and items[0].tag != Tag.BEGIN_COLLECTION
    }
    return Message((2, 0), 0, 1, [Group(GroupTag.JOB, kept)]).encode() if kept else b""


def holds_in(request: Message) -> Attributes:
    """Return the attributes by which a request or a ticket asks that its job not print at once."""
    given = request.group(GroupTag.JOB).attributes | request.operation_group.attributes
    return {
        name: given[name]
        for name in (*_HOLD_OPTIONS, "job-password", "job-release-action")
        if name in given and given[name][0].data not in (b"", _NO_HOLD.get(name))
    }


def title_in(ticket: Message) -> str:
    return ticket.operation_group.text("job-name")


def seal(ticket: Message, key: bytes) -> bytes:
    """Encrypt a ticket for the job's row."""
    nonce = secrets.token_bytes(_NONCE_BYTES)
    return nonce + AESGCM(key).encrypt(nonce, ticket.encode(), b"ticket")


def ticket_of(job: Job) -> Message:
    """Decrypt the job's ticket, or raise `DamagedError`."""
    sealed = bytes(job.ticket)
    try:
        cipher = AESGCM(bytes(job.document_key))
        return ipp.decode([cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], b"ticket")])
    except (InvalidTag, IppError, ValueError) as error:
        raise DamagedError(
            "The job's stored options are damaged. Print it again from the PC."
        ) from error


def readable_ticket_of(job: Job) -> Message | None:
    """Return the job's ticket, or None if that is erased or damaged."""
    try:
        return ticket_of(job) if job.ticket else None
    except DamagedError:
        return None
