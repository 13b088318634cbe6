"""CUPS-Get-Printers, by which ChromeOS and CUPS list a print server's printers."""

from printers.devices.verdict import State, state_of
from printers.models import Printer
from printers.protocol import names
from printers.protocol.ipp import Attributes, Group, Message, clipped, values
from printers.protocol.ipp.codes import GroupTag, PrinterState, Tag
from printers.protocol.ipp.requests import requested, respond
from printers.serving.listing import Listed, usable

# The bits of CUPS's printer-type.
_REMOTE, _BLACK, _COLOR, _DUPLEX, _REJECTING = 0x2, 0x4, 0x8, 0x10, 0x80000
_STOPPED = (State.STOPPED, State.OFF, State.PAUSED)


def answer_get_printers(request: Message, address: str, base_url: str) -> Message:
    """List the printers that the client at this address may use without a driver."""
    asked = request.operation_group
    printers = Printer.objects.open_to(address).select_related("driver", "status")
    printers = printers.defer("status__encoded_capabilities")
    if first := asked.text("first-printer-name"):
        printers = printers.filter(name_key__gte=names.name_key(first))
    if location := asked.text("printer-location"):
        printers = printers.filter(location__iexact=location)
    listed = usable(printers, "cups")
    limit = asked.number("limit") or 0
    if limit > 0:
        listed = listed[:limit]
    described = (requested(request, _attributes(each, base_url), ("all",)) for each in listed)
    return respond(request, *(Group(GroupTag.PRINTER, each) for each in described))


def _attributes(listed: Listed, base_url: str) -> Attributes:
    printer, setup = listed
    uri = names.ipp_uri(base_url, printer.name)
    is_stopped = state_of(printer).state in _STOPPED
    reason = "other-error" if is_stopped else "none"
    kind = _REMOTE | _BLACK
    if setup.offers_color:
        kind |= _COLOR
    if setup.device_duplex:
        kind |= _DUPLEX
    if printer.paused:
        kind |= _REJECTING
        reason = "paused"
    return {
        "printer-name": values(Tag.NAME, printer.name),
        "printer-uri-supported": values(Tag.URI, uri),
        "uri-security-supported": values(Tag.KEYWORD, "tls" if uri.startswith("ipps") else "none"),
        "uri-authentication-supported": values(Tag.KEYWORD, "requesting-user-name"),
        "device-uri": values(Tag.URI, uri),
        "printer-uuid": values(Tag.URI, f"urn:uuid:{printer.uuid}"),
        "printer-info": values(Tag.TEXT, clipped(printer.comment or printer.name, 127)),
        "printer-location": values(Tag.TEXT, clipped(printer.location, 127)),
        "printer-make-and-model": values(Tag.TEXT, clipped(printer.model_name, 127)),
        "printer-state": values(
            Tag.ENUM, PrinterState.STOPPED if is_stopped else PrinterState.IDLE
        ),
        "printer-state-reasons": values(Tag.KEYWORD, reason),
        "printer-is-accepting-jobs": values(Tag.BOOLEAN, not printer.paused),
        "printer-is-shared": values(Tag.BOOLEAN, True),
        "printer-type": values(Tag.ENUM, kind),
    }
