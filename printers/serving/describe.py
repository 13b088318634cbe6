"""Answers Get-Printer-Attributes from stored data, so that no client waits for a device."""

import re
import time
from datetime import datetime
from typing import NamedTuple

from django.conf import settings
from django.templatetags.static import static
from django.utils import timezone

from drivers.archives.windows import Architecture
from drivers.models import SupportFile
from printers.driverless.attributes import Knowledge
from printers.models import DeviceStatus
from printers.models.device_status import sentences
from printers.models.webpnp import download_path, support_file_path
from printers.protocol import names
from printers.protocol.device.conditions import stops_printing
from printers.protocol.ipp import (
    Attributes,
    Group,
    Message,
    clipped,
    raw_printer,
    support_files,
    values,
)
from printers.protocol.ipp.codes import GroupTag, Operation, PrinterState, Tag
from printers.protocol.ipp.printer import Description, printer_attributes, up_time
from printers.protocol.ipp.requests import Addresses, requested, respond
from printers.protocol.ipp.structures import date_time
from printers.protocol.ipp.support_files import CPU_TYPES, UNKNOWN, Offer, windows_os_types
from printers.serving.details import Details, DetailsCache
from printers.serving.directory import Entry
from printers.status import DEVICE_FAULTS, FAULTS, PrinterStatus, State, status_from

_DEVICE_ID = re.compile(r"([-A-Za-z ]+:[^;]*;)+")
_COMMANDS = {
    "application/pdf": "PDF",
    "image/jpeg": "JPEG",
    "image/pwg-raster": "PWGRaster",
    "image/urf": "URF",
}
_UNKNOWN_LEVEL = -2


def everywhere_attributes(
    described: Attributes,
    identify_actions: list[str],
    base_url: str,
    status: DeviceStatus | None,
    changed_at: datetime,
) -> Attributes:
    """Return the attributes that IPP Everywhere requires in addition to `described`."""
    own = Group(GroupTag.PRINTER, described)
    state_changed_at = (status and status.changed_at) or changed_at
    features = [*own.texts("ipp-features-supported"), "ipp-everywhere", "ipp-everywhere-server"]
    icons = (base_url + static(f"printers/icon-{size}.png") for size in (48, 128, 512))
    actions = identify_actions or ["display"]
    supplies = (status.supplies if status else []) or [("Not reported", None)]
    if status and status.has_outdated_supplies:
        supplies = [(name, None) for name, _ in supplies]
    has_supplies = len(own.texts("printer-supply")) == len(own.texts("printer-supply-description"))
    return {
        **({} if has_supplies and own.texts("printer-supply") else _supplies(supplies)),
        "ipp-features-supported": values(Tag.KEYWORD, *dict.fromkeys(features)),
        "operations-supported": values(Tag.ENUM, *Operation),
        "identify-actions-default": values(Tag.KEYWORD, actions[0]),
        "identify-actions-supported": values(Tag.KEYWORD, *actions),
        "job-ids-supported": values(Tag.BOOLEAN, True),
        "preferred-attributes-supported": values(Tag.BOOLEAN, False),
        "printer-config-change-date-time": date_time(changed_at),
        "printer-config-change-time": values(Tag.INTEGER, up_time(changed_at.timestamp())),
        "printer-state-change-date-time": date_time(state_changed_at),
        "printer-state-change-time": values(Tag.INTEGER, up_time(state_changed_at.timestamp())),
        # Answers are cached, so a time would be stale.
        "printer-current-time": values(Tag.UNKNOWN, b""),
        "printer-device-id": values(Tag.TEXT, _device_id(own)),
        "printer-geo-location": values(Tag.UNKNOWN, b""),
        "printer-get-attributes-supported": values(Tag.KEYWORD, "document-format"),
        "printer-icons": values(Tag.URI, *icons),
        "printer-organization": values(Tag.TEXT, ""),
        "printer-organizational-unit": values(Tag.TEXT, ""),
        "printer-supply-info-uri": described["printer-more-info"],
    }


def _supplies(supplies: list[tuple[str, int | None]]) -> Attributes:
    levels = (_UNKNOWN_LEVEL if percent is None else percent for _, percent in supplies)
    rows = (f"index={n};type=other;maxcapacity=100;level={p};" for n, p in enumerate(levels, 1))
    return {
        "printer-supply": values(Tag.OCTETS, *rows),
        "printer-supply-description": values(Tag.TEXT, *(name for name, _ in supplies)),
    }


def _device_id(own: Group) -> str:
    """Return the device's IEEE 1284 ID if that is well formed, or else one made up for it."""
    reported = own.text("printer-device-id").strip().removesuffix(";") + ";"
    if _DEVICE_ID.fullmatch(reported):
        return reported
    formats = own.texts("document-format-supported")
    commands = ",".join(word for name, word in _COMMANDS.items() if name in formats)
    model = clipped(own.text("printer-make-and-model"), 127).replace(";", " ")
    return f"MFG:WPRN;MDL:{model};CMD:{commands};"


_UP_TIME = "printer-up-time"
_POINT_AND_PRINT = (1, 0)  # The version of IPP in which Web Point-and-Print asks.
_PAUSED = "IT staff have paused this printer."
_HELD = "IT staff are holding this printer's jobs. They will print later."
_WAITING = "Jobs wait on the server, and will print later."


class IppState(NamedTuple):
    state: PrinterState
    reasons: list[str]
    message: str


def ipp_state(status: PrinterStatus, version: tuple[int, int]) -> IppState:
    """Return a printer's status in IPP's terms, for a client that asks in this version.

    Android sends nothing until the state is idle, and fails the job after five minutes. So a queue
    that takes jobs is idle, and only the reasons and the message tell of a fault. Web
    Point-and-Print does not wait for that state, and is told "processing" and "stopped" too.
    """
    if status.state == State.PAUSED:
        return IppState(PrinterState.STOPPED, ["paused"], _PAUSED)
    # "spool-area-full" would make a client keep its job back, although this server has room.
    reasons = [each for each in status.reasons if not each.startswith("spool-area-full")]
    if not FAULTS.isdisjoint(status.states) and not any(map(stops_printing, reasons)):
        reasons.append("other-error" if status.device in DEVICE_FAULTS else "other-warning")
    message = status.report
    if status.state == State.HOLDING:
        message = _HELD
    elif status.state in DEVICE_FAULTS:
        message = sentences(status.report or status.state.label, _WAITING)
    state = PrinterState.IDLE
    if version == _POINT_AND_PRINT and status.state in FAULTS:
        state = PrinterState.STOPPED
    elif version == _POINT_AND_PRINT and status.state == State.PRINTING:
        state = PrinterState.PROCESSING
    return IppState(state, reasons, message)


async def encoded_description(
    request: Message, entry: Entry, base_url: str, cache: DetailsCache
) -> bytes:
    """Return the encoded answer, from the cache if possible.

    Windows sends the same request about 14 times for each job.
    """
    details = await cache.get(entry.id, entry.driver_id)
    asked = request.operation_group.attributes
    question = tuple((n, *v) for n, v in asked.items() if n != "requesting-user-name")
    key: tuple[object, ...] = (
        entry.id,
        entry.revision,
        details.version,
        base_url,
        request.version,
        question,
    )
    key += (entry.setup.target,)  # Staff may install the programs for conversion at any time.
    known = cache.answer(key)
    if not known:
        answer = _describe(request, entry, base_url, details, await knowledge_of(entry, cache))
        attributes = answer.group(GroupTag.PRINTER).attributes
        has_up_time = _UP_TIME in attributes
        if has_up_time:
            # Move it last, where it is patched below.
            attributes[_UP_TIME] = attributes.pop(_UP_TIME)
        known = cache.store_answer(key, answer.encode(), has_up_time)
    # Only the request's ID and the time differ from one answer to the next.
    encoded = bytearray(known.encoded)
    encoded[4:8] = request.request_id.to_bytes(4)
    if known.has_up_time:
        encoded[-5:-1] = up_time(time.time()).to_bytes(4)
    return bytes(encoded)


async def knowledge_of(entry: Entry, cache: DetailsCache) -> Knowledge:
    """Return all that is known of what the printer can do: its setup, last poll and PPD."""
    status = (await cache.get(entry.id, entry.driver_id)).status
    return Knowledge(
        entry.setup, status.capabilities if status else {}, await cache.ppd(entry.ppd_id)
    )


def _describe(
    request: Message, entry: Entry, base_url: str, details: Details, known: Knowledge
) -> Message:
    status, files = details.status, details.files
    addresses = Addresses.for_request(request, base_url, entry.name)
    others = [names.ipp_uri(url, entry.name) for url in settings.BASE_URLS]
    told = ipp_state(status_from(entry, status, details.causes), request.version)
    description = Description(
        name=entry.name,
        model=entry.model_name,
        location=entry.location,
        comment=entry.comment,
        uuid=entry.uuid,
        uris=list(dict.fromkeys([addresses.printer, *others])),
        page=addresses.page,
        state=told.state,
        reasons=told.reasons,
        message=told.message,
        accepting=not entry.paused,
        queued_jobs=details.queued_jobs,
    )
    if request.version == _POINT_AND_PRINT:  # IPP 1.0 has no collections.
        reported = (
            raw_printer.CAPABILITIES | known.polled if entry.device.uri.is_raw else known.polled
        )
        attributes = printer_attributes(description, reported)
        attributes = {k: v for k, v in attributes.items() if v[0].tag != Tag.BEGIN_COLLECTION}
    else:
        attributes = printer_attributes(description, known.offered.attributes)
        if known.is_everywhere:
            actions = identify_actions(known)
            changed_at = entry.changed_at or timezone.now()
            attributes |= everywhere_attributes(attributes, actions, base_url, status, changed_at)
    wanted = support_files.read_filter(request.operation_group) or {}
    matching = [offer.encode() for offer in offers(entry, files, base_url) if offer.matches(wanted)]
    attributes[support_files.SUPPORTED] = values(Tag.OCTETS, *matching)
    return respond(request, Group(GroupTag.PRINTER, requested(request, attributes, ("all",))))


def identify_actions(known: Knowledge) -> list[str]:
    """Return the ways in which the device itself can draw attention."""
    reported = known.device.texts("identify-actions-supported")
    return [each for each in reported if each in ("display", "flash", "sound", "speak")]


def support_files_of(entry: Entry) -> list[SupportFile]:
    return list(SupportFile.objects.filter(driver=entry.driver_id or 0))


def offers(entry: Entry, files: list[SupportFile], base_url: str) -> list[Offer]:
    """Return an offer for each driver download and support file, at its web address.

    If the server has an HTTPS address, each file is also offered by IPP, which requires TLS.
    """
    found = []
    for package in entry.packages:
        if package.base_url == base_url:
            fields = _fields(package.model_name, "printer-driver", package.size) | {
                "os-type": windows_os_types(package.windows),
                "cpu-type": [CPU_TYPES[Architecture(package.architecture)]],
            }
            path = download_path(entry.name, package.digest)
            found.append((path, f"webpnp={package.digest}", fields))
    for file in files:
        fields = _fields(file.name, file.kind, file.size) | {
            "os-type": file.system.split(","),
            "cpu-type": [file.processor],
            "document-format": (file.document_formats or UNKNOWN).split(","),
            "natural-language": (file.languages or UNKNOWN).split(","),
        }
        found.append((support_file_path(entry.name, file), f"file={file.sha256}", fields))
    result = [Offer(base_url + path, fields) for path, _, fields in found]
    secure = next((url for url in [base_url, *settings.BASE_URLS] if url.startswith("https")), "")
    if secure:
        target = names.ipp_uri(secure, entry.name)
        result += [Offer(f"{target}?{query}", fields) for _, query, fields in found]
    return result


def _fields(file_name: str, file_type: str, size: int) -> dict[str, list[str]]:
    return {
        **{
            name: [UNKNOWN]
            for name in ("os-type", "cpu-type", "document-format", "natural-language")
        },
        "compression": ["none"],
        "file-type": [file_type],
        "client-file-name": [file_name],
        "digital-signature": ["none"],
        "file-size": [str(size)],
    }
