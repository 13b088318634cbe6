"""Get-Printer-Attributes, from what is stored. The device is never asked while a client waits."""

import asyncio

from django.conf import settings
from django.db import Error

from drivers.formats.windows import Architecture
from drivers.models import SupportFile
from printers.database import in_database
from printers.endpoints.directory import Entry
from printers.models import DeviceStatus
from printers.models.webpnp import download_path, support_file_path
from printers.protocol import names, raw_printer, support_files
from printers.protocol.ipp import Group, Message, values
from printers.protocol.ipp_codes import GroupTag, PrinterState, Tag
from printers.protocol.ipp_printer import Description, printer_attributes
from printers.protocol.ipp_requests import Addresses, requested, respond
from printers.protocol.support_files import CPU_TYPES, UNKNOWN, Offer, windows_os_types

_PATIENCE_SECONDS = 1
_STATES = {
    DeviceStatus.State.READY.value: PrinterState.IDLE,
    DeviceStatus.State.UNKNOWN.value: PrinterState.IDLE,
    DeviceStatus.State.PRINTING.value: PrinterState.PROCESSING,
}


async def describe(request: Message, entry: Entry, base_url: str) -> Message:
    try:
        status, files = await asyncio.wait_for(in_database(_details, entry), _PATIENCE_SECONDS)
    except (Error, TimeoutError):
        status, files = None, []  # Enough is in memory for a client to install and print.
    addresses = Addresses.for_request(request, base_url, entry.name)
    others = [names.ipp_uri(url, entry.name) for url in settings.BASE_URLS]
    state = _STATES.get(status.state, PrinterState.STOPPED) if status else PrinterState.IDLE
    description = Description(
        name=entry.name,
        model=entry.model_name,
        location=entry.location,
        comment=entry.comment,
        uuid=entry.uuid,
        uris=list(dict.fromkeys([addresses.printer, *others])),
        page=addresses.page,
        state=PrinterState.STOPPED if entry.paused else state,
        reasons=["paused"] if entry.paused else status.reasons if status else [],
        message="Paused by staff." if entry.paused else status.message if status else "",
        accepting=not entry.paused and (not status or status.is_accepting),
    )
    polled = status.capabilities if status else {}
    capabilities = raw_printer.CAPABILITIES | polled if entry.device.uri.is_raw else polled
    attributes = printer_attributes(description, capabilities)
    if request.version == (1, 0):  # As Windows asks. That version has no collections.
        attributes = {k: v for k, v in attributes.items() if v[0].tag != Tag.BEGIN_COLLECTION}
    wanted = support_files.read_filter(request.operation_group) or {}
    matching = [offer.encode() for offer in offers(entry, files, base_url) if offer.matches(wanted)]
    attributes[support_files.SUPPORTED] = values(Tag.OCTETS, *matching)
    return respond(request, Group(GroupTag.PRINTER, requested(request, attributes, ("all",))))


def _details(entry: Entry) -> tuple[DeviceStatus | None, list[SupportFile]]:
    return DeviceStatus.objects.filter(printer=entry.id).first(), support_files_of(entry)


def support_files_of(entry: Entry) -> list[SupportFile]:
    return list(SupportFile.objects.filter(driver=entry.driver_id))


def offers(entry: Entry, files: list[SupportFile], base_url: str) -> list[Offer]:
    """Each file by its web address, and by IPP too if there is a TLS address to fetch it from."""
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
