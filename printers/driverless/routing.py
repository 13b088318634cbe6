"""Decides whether a job is driverless, and how such a job reaches its device."""

from dataclasses import replace
from typing import NamedTuple

from printers.driverless.attributes import EDGES, Knowledge
from printers.driverless.options import (
    cannot_finish_copies,
    device_makes_copies,
    has_finisher_for,
    is_offered,
    is_two_sided,
    lacks_copies,
    needs_graying,
    paper_in,
    size_in,
    wants_gray,
    with_defaults,
)
from printers.driverless.order import ConversionError, Order
from printers.driverless.setup import Setup
from printers.protocol.documents import formats, media
from printers.protocol.documents.formats import APPLE_RASTER, JPEG, NAMES, PDF, RASTERS, RAW
from printers.protocol.ipp import Group, IppError, Message, values
from printers.protocol.ipp.codes import GroupTag, Status, Tag
from printers.protocol.ipp.structures import (
    collection,
    members_of,
    ranges_in,
    resolutions,
    square_resolutions_in,
)

ONLY_DRIVERLESS = "This printer is for black and white only. Send the document as PDF."
_POINT_AND_PRINT = (1, 0)  # The IPP version in which Windows sends a vendor's driver's output.
_JOB_CONTROL = (b"\x1b", b"@PJL")
# Conversion applies these options, so the device must not apply them again.
_APPLIED = ("page-ranges", "number-up", "orientation-requested", "print-scaling", "overrides")
# A raster's ticket keeps what its client was told about back sides, as the job may be moved.
_SHEET_BACK = "wprn-sheet-back"
_UNCOLLATED = {
    "multiple-document-handling": "separate-documents-uncollated-copies",
    "sheet-collate": "uncollated",
}
_LARGEST_PAPER = 200_000  # Two metres. A job that asks for more gets the default paper.


class Route(NamedTuple):
    """How a job reaches its device."""

    request: Message  # The request that the device is sent.
    order: Order | None = None  # None if the document is sent without conversion.
    repeats: int = 1  # How often a document that is not converted is sent, to make its copies.


def format_of(request: Message, setup: Setup, start: bytes = b"") -> str:
    """Return the media type of a driverless job, or "" for a job that must pass untouched.

    `start` is the document's first bytes, once they have arrived. Raise `IppError` for a document
    that the printer is known not to accept.
    """
    declared = formats.normalized(request.operation_group.text("document-format"))
    if start.startswith(_JOB_CONTROL) or (request.version == _POINT_AND_PRINT and setup.has_driver):
        found = RAW
    else:
        # A vendor's driver puts the copies into its document, and does not ask for them by IPP.
        is_bare = declared == RAW and (not setup.has_driver or offered_copies(request, setup) > 1)
        is_ours = declared in formats.CONVERTIBLE or is_bare
        found = (is_ours and formats.sniffed(start)) or declared
    if found != RAW and setup.native_formats and not _takes(setup, found):
        raise IppError(Status.FORMAT_NOT_SUPPORTED, _why_not_taken(setup, found))
    if found in formats.DRIVERLESS:
        return found
    if start and setup.takes_only_driverless:
        raise IppError(Status.FORMAT_NOT_SUPPORTED, ONLY_DRIVERLESS)
    return ""


def offered_copies(request: Message, setup: Setup) -> int:
    """Return how many copies a job asks for, or 1 if the server has not offered to make them."""
    is_offered = request.version != _POINT_AND_PRINT and setup.target
    return max(request.group(GroupTag.JOB).number("copies") or 1, 1) if is_offered else 1


def _takes(setup: Setup, media_type: str) -> bool:
    return media_type in setup.native_formats or media_type in setup.formats


def _why_not_taken(setup: Setup, media_type: str) -> str:
    taken = ", ".join(NAMES[each] for each in setup.formats)
    cure = f"Send one of these: {taken}." if taken else "Install it with the vendor's driver."
    return f"This printer cannot print {NAMES.get(media_type, media_type[:60])}. {cure}"


def noting_sheet_back(ticket: Message, source: str, known: Knowledge) -> Message:
    """Return the ticket to store for a document of type `source`."""
    if source not in RASTERS:
        return ticket
    noted = {_SHEET_BACK: values(Tag.KEYWORD, known.sheet_back(source))}
    operation = Group(GroupTag.OPERATION, ticket.operation_group.attributes | noted)
    return replace(ticket, groups=[operation, *ticket.groups[1:]])


def route(ticket: Message, source: str, known: Knowledge) -> Route:
    """Decide whether to convert a document of type `source`, and which options to send.

    `source` is empty for a document that must pass untouched. Raise `ConversionError` if the device
    cannot print the document as the printer requires.
    """
    setup = known.setup
    if not source:
        return _untouched(ticket, known)
    operation = Group(GroupTag.OPERATION, dict(ticket.operation_group.attributes))
    sheet_back = operation.text(_SHEET_BACK) or known.sheet_back(source)
    operation.attributes.pop(_SHEET_BACK, None)
    ticket = replace(ticket, groups=[operation, *ticket.groups[1:]])
    if not setup.native_formats:
        return Route(ticket)
    options = with_defaults(ticket.group(GroupTag.JOB), source, known)
    can_convert = bool(setup.target) and source in formats.CONVERTIBLE
    # A client that asks for one side, or for nothing, has not turned any side.
    turned_as = sheet_back if is_two_sided(ticket.group(GroupTag.JOB)) else "normal"
    is_misturned = (
        source in RASTERS and is_two_sided(options) and turned_as != known.sheet_back(source)
    )
    if can_convert and (is_misturned or _needs_conversion(options, source, known)):
        order = replace(_order(options, source, known), source_sheet_back=sheet_back)
        return Route(
            _for_device(ticket, _remaining_options(order, options, known), order.target, known),
            order,
        )
    if needs_graying(options, known) and setup.mono_only:
        raise ConversionError(
            "This printer is for black and white only, and this document cannot be converted to "
            "black and white. Ask your IT staff."
        )
    if lacks_copies(options, source, known) and offered_copies(ticket, setup) > 1:
        raise ConversionError(
            f"This printer cannot make copies of {NAMES[source]}. Send it as PDF."
        )
    return Route(_for_device(ticket, options, source, known))


def _untouched(ticket: Message, known: Knowledge) -> Route:
    """Return the route of a document that is not converted, with the copies that we offered."""
    options = ticket.group(GroupTag.JOB)
    copies = offered_copies(ticket, known.setup)
    if copies == 1 or (known.setup.takes_ipp_options and not lacks_copies(options, RAW, known)):
        return Route(ticket)
    if has_finisher_for(options, known):
        raise cannot_finish_copies()
    left = Group(GroupTag.JOB, {n: v for n, v in options.attributes.items() if n != "copies"})
    groups = [ticket.operation_group, left] if left.attributes else [ticket.operation_group]
    return Route(replace(ticket, groups=groups), repeats=copies)


def _needs_conversion(options: Group, source: str, known: Knowledge) -> bool:
    setup = known.setup
    picks_pages = known.device.number("page-ranges-supported")
    return (
        source not in setup.device_formats
        or lacks_copies(options, source, known)
        or (
            (options.number("number-up") or 1) > 1
            and not is_offered(options, "number-up", known.device)
        )
        or ("page-ranges" in options.attributes and not picks_pages)
        or needs_graying(options, known)
        # A device may print a colour raster in colour, whatever the job's options say.
        or (setup.mono_only and source in RASTERS and setup.device_color is not False)
    )


def _order(options: Group, source: str, known: Knowledge) -> Order:
    """Return the conversion's settings. A choice that the printer does not offer is ignored."""
    setup = known.setup
    offered = known.offered

    def chosen(name: str) -> Group:
        return options if is_offered(options, name, offered) else Group(GroupTag.JOB)

    asked = paper_in(options, offered)
    size = size_in(options)
    if size and not asked and setup.takes_ipp_options and max(size) <= _LARGEST_PAPER:
        asked = media.name_for(size)  # The device is asked for this size, and says if it cannot.
    else:
        size = None
    usable = (each for each in (asked, offered.text("media-default")) if media.size_of(each))
    paper = next(usable, media.PAPERS["A4"])
    sides = chosen("sides").text("sides")
    if setup.device_duplex is None and is_two_sided(options):
        # Two-sided printing is not offered, but asking is safe: a one-sided device ignores it.
        sides = options.text("sides")
    copies = max(options.number("copies") or 1, 1)
    if device_makes_copies(options, setup.target, known):
        copies = 1
    elif copies > 1 and has_finisher_for(options, known):
        raise cannot_finish_copies()
    finishings = (str(each.number) for each in options.attributes.get("finishings", []))
    members = Group(GroupTag.JOB, members_of(options.attributes.get("media-col", [])))
    is_device_gray = setup.device_color is False
    order = Order(
        source=source,
        target=setup.target,
        paper=paper,
        size=size or media.size_of(paper) or media.Size(0, 0),
        # A job that names no paper, to a printer without a default, keeps its own size.
        other_papers=() if asked or source == JPEG else tuple(offered.texts("media-supported")),
        tray=members.text("media-source"),
        sides=sides or "one-sided",
        finishings=tuple(each for each in finishings if each in known.ppd.finishings),
        is_gray=wants_gray(options) or is_device_gray or setup.target == formats.PCL5,
        is_device_gray=is_device_gray,
        asks_for_color=options.text("print-color-mode") == "color",
        copies=copies,
        is_collated=not any(chosen(name).text(name) == how for name, how in _UNCOLLATED.items()),
        page_ranges=tuple(ranges_in(options.attributes.get("page-ranges", []))),
        number_up=chosen("number-up").number("number-up") or 1,
        scaling=chosen("print-scaling").text("print-scaling") or "auto",
        is_borderless=all(members.number(edge) == 0 for edge in EDGES),
        orientation=chosen("orientation-requested").number("orientation-requested"),
        needs_job_control=not setup.takes_ipp_options,
        ppd=known.ppd,
    )
    if setup.takes_ipp_options:  # The device is told the paper, and so must get that paper.
        order = replace(order, other_papers=())
    return _as_raster(order, known) if order.target in RASTERS else order


def _as_raster(order: Order, known: Knowledge) -> Order:
    """Add the resolution, colour type and back-side orientation that the raster device needs."""
    device = known.device
    if order.target == APPLE_RASTER:
        keywords = device.texts("urf-supported")
        listed = next((each[2:].split("-") for each in keywords if each.startswith("RS")), [])
        dpi = [int(each) for each in listed if each.isdecimal() and len(each) < 5]
        kinds = ["sgray_8", "srgb_8"] if "SRGB24" in keywords else ["sgray_8"]
    else:
        dpi = square_resolutions_in(
            device.attributes.get("pwg-raster-document-resolution-supported", [])
        )
        kinds = device.texts("pwg-raster-document-type-supported")
    wanted = ("sgray_8", "black_1", "srgb_8") if order.is_gray else ("srgb_8", "sgray_8", "black_1")
    return replace(
        order,
        resolution=min((each for each in dpi if each >= 300), default=max(dpi, default=300)),
        raster_type=next((each for each in wanted if each in kinds), "sgray_8"),
        sheet_back=known.sheet_back(order.target),
    )


def _remaining_options(order: Order, options: Group, known: Knowledge) -> Group:
    """Return the options that are left for the device once the document is converted."""
    done = (*_APPLIED, "copies") if order.copies > 1 else _APPLIED
    left = {name: items for name, items in options.attributes.items() if name not in done}
    size = size_in(options)
    if not size or max(size) > _LARGEST_PAPER:  # The device must use the paper that was assumed.
        members = members_of(left.get("media-col", []))
        named = options.text("media")  # Some clients name a tray or a type of paper there.
        for member in ("media-source", "media-type"):
            if named in known.device.texts(f"{member}-supported"):
                members.setdefault(member, left["media"])
        left.pop("media", None)
        if members:
            left["media-col"] = collection(media.with_size(members, order.paper))
        else:
            left["media"] = values(Tag.KEYWORD, order.paper)
    if order.target in RASTERS:
        left["printer-resolution"] = resolutions(order.resolution)
    return Group(GroupTag.JOB, left)


def _for_device(ticket: Message, options: Group, media_type: str, known: Knowledge) -> Message:
    """Return the request for the device, which names the format that is really sent.

    Options that the server offers but the device does not are left out.
    """
    device = known.device
    kept = dict(options.attributes)
    size = size_in(options)
    if size and "media-col" in kept and "media-col-supported" not in device.attributes:
        paper = paper_in(options, known.offered) or media.name_for(size)
        kept["media"] = values(Tag.KEYWORD, paper)
    if members := members_of(kept.get("media-col", [])):
        ours = [n for n in ("media-source", "media-type") if not device.texts(f"{n}-supported")]
        kept["media-col"] = collection({n: v for n, v in members.items() if n not in ours})
    if wants_gray(options) and "output-mode-supported" in device.attributes:
        kept["output-mode"] = values(Tag.KEYWORD, "monochrome")
    for name in kept.keys() - {"copies"}:
        offer = f"{name}-supported"
        if offer in known.offered.attributes and offer not in device.attributes:
            del kept[name]
    listed = {formats.normalized(each): each for each in device.texts("document-format-supported")}
    named = {"document-format": values(Tag.MEDIA_TYPE, listed.get(media_type, RAW))}
    operation = Group(GroupTag.OPERATION, ticket.operation_group.attributes | named)
    if media_type != PDF:
        operation.attributes.pop("document-password", None)
    groups = [operation, Group(GroupTag.JOB, kept)] if kept else [operation]
    return replace(ticket, groups=groups)
