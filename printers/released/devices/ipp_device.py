"""Sends IPP requests straight to a device, bypassing the queue."""

import re
from urllib.parse import unquote

from printers.devices.device import Device, DeviceError, Document
from printers.devices.transports import OutgoingJob
from printers.devices.transports import _ipp_client as client
from printers.devices.transports._ipp_client import VIA_MARK, HttpError, describe, refusal_in
from printers.jobs._operations import no_such_job
from printers.protocol import ipp_relay
from printers.protocol.ipp import Message
from printers.protocol.ipp_codes import (
    CARRIES_A_DOCUMENT,
    NAMES_A_JOB,
    GroupTag,
    Status,
    is_success,
)
from printers.protocol.ipp_requests import Addresses
from printers.released.devices._bridge import measured

__all__ = ["VIA_MARK", "HttpError", "call", "describe", "refusal_in", "relay"]


async def call(device: Device, request: Message, document: Document | None = None) -> Message:
    if not document:
        return await client.call(device, request)
    async with measured(document) as whole:
        return await client.call(device, request, OutgoingJob(0, request, whole, whole.size or 0))


async def relay(
    device: Device, request: Message, document: Document, addresses: Addresses
) -> Message:
    """Pass a client's request on to the device, and return the answer for the client."""
    versions = await client.versions_of(device)
    relayed = ipp_relay.request_for_device(request, device.uri.ipp_uri, versions)
    if request.code in NAMES_A_JOB and (queue := _cups_queue(device.uri.ipp_uri)):
        # CUPS numbers jobs across all its queues, and acts on any job through any queue. So check
        # that the job belongs to this printer's queue.
        found = await call(device, ipp_relay.owner_query(relayed))
        if found.code >= Status.INTERNAL_ERROR:
            raise DeviceError(refusal_in(found))
        owner = _cups_queue(found.group(GroupTag.JOB).text("job-printer-uri"))
        if not is_success(found.code) or owner not in ("", queue):
            raise no_such_job()
    answer = await call(device, relayed, document if request.code in CARRIES_A_DOCUMENT else None)
    if answer.code == Status.VERSION_NOT_SUPPORTED:
        client.forget_versions(device)
        raise DeviceError(refusal_in(answer))
    return ipp_relay.response_for_client(request, answer, addresses)


def _cups_queue(uri: str) -> str:
    found = re.match(r"[^/]*//[^/]*/(?:printers|classes)/([^/?]+)", uri, re.IGNORECASE)
    return unquote(found[1]).lower() if found else ""
