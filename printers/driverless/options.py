"""Reads a driverless job's options, and says which of them its printer and device can honour."""

from printers.driverless.attributes import NO_FINISHING, Knowledge
from printers.driverless.order import ConversionError
from printers.protocol.documents import media
from printers.protocol.documents.formats import JPEG, RASTERS
from printers.protocol.ipp import Attributes, Group, Message, values
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.protocol.ipp.structures import (
    collection,
    members_of,
    ranges_in,
)

# Each of these could bring colour back into a job that must be black and white.
_COLOR_OPTIONS = ("output-mode", "overrides", "ColorModel", "print-color-mode")


def unsupported_options(request: Message, known: Knowledge) -> Attributes:
    """Return the options of a driverless job that will be ignored on a socket or LPD device."""
    options = request.group(GroupTag.JOB)
    offered = known.offered
    ignored = {}
    for name, items in options.attributes.items():
        if name not in offered.texts("job-creation-attributes-supported") or name == "overrides":
            ignored[name] = values(Tag.UNSUPPORTED, b"")
        elif name in ("media", "media-col"):
            is_sized = name == "media" or media.size_in(items)
            chosen = Group(GroupTag.JOB, members_of(items))
            are_offered = (is_offered(chosen, n, offered) for n in ("media-source", "media-type"))
            if (is_sized and not paper_in(options, offered)) or not all(are_offered):
                ignored[name] = items
        elif name == "copies":
            if (items[0].number or 0) < 1:
                ignored[name] = items
        elif name != "page-ranges" and not is_offered(options, name, offered):
            ignored[name] = items
    return ignored


def is_offered(options: Group, name: str, offered: Group) -> bool:
    choices = {each.data for each in offered.attributes.get(f"{name}-supported", [])}
    return all(each.data in choices for each in options.attributes.get(name, []))


def size_in(options: Group) -> media.Size | None:
    size = media.size_in(options.attributes.get("media-col", []))
    return size or media.size_of(options.text("media"))


def paper_in(options: Group, offered: Group) -> str:
    """Return the name of the offered paper that a job asks for, or ""."""
    size = size_in(options)
    return media.nearest(size, offered.texts("media-supported")) if size else ""


def with_defaults(given: Group, source: str, known: Knowledge) -> Group:
    """Return the job's options, with the printing defaults and "black and white only" applied."""
    options = dict(given.attributes)
    defaults = dict(known.defaults)
    tray = defaults.pop("media-source", None)
    if source in RASTERS:  # The client has already laid out the pages, and made the copies.
        defaults = {n: v for n, v in defaults.items() if n in ("sides", "print-color-mode")}
    if source != JPEG and not known.setup.takes_ipp_options:
        defaults.pop("orientation-requested", None)
    members = members_of(options.get("media-col", []))
    if members:
        paper = defaults.pop("media", None)
        if paper and not media.size_in(options["media-col"]):
            members = media.with_size(members, paper[0].text)
    if "output-mode" in options:  # Older Apple clients use this name for the colour mode.
        options.setdefault("print-color-mode", options["output-mode"])
    options = defaults | options
    if tray and "media-source" not in members:
        paper_name = Group(GroupTag.JOB, options).text("media")
        if media.size_of(paper_name):  # A job may have `media` or `media-col`, but not both.
            members = media.with_size(members, paper_name)
            del options["media"]
        if "media" not in options:
            members["media-source"] = tray
    if members:
        options["media-col"] = collection(members)
    if known.setup.mono_only:
        options = {name: items for name, items in options.items() if name not in _COLOR_OPTIONS}
        options["print-color-mode"] = values(Tag.KEYWORD, "monochrome")
    return Group(GroupTag.JOB, options)


def is_two_sided(options: Group) -> bool:
    return options.text("sides").startswith("two-sided")


def is_finished(options: Group) -> bool:
    """Return whether the job is to be stapled, punched, folded or the like."""
    asked = {each.number for each in options.attributes.get("finishings", [])}
    return bool(asked - {NO_FINISHING}) or "finishings-col" in options.attributes


def wants_gray(options: Group) -> bool:
    return options.text("print-color-mode").endswith(("monochrome", "bi-level"))


def needs_graying(options: Group, known: Knowledge) -> bool:
    """Return whether the job is to be grey, and the device cannot be asked for that."""
    device = known.device
    modes = device.texts("print-color-mode-supported") + device.texts("output-mode-supported")
    may_print_color = known.setup.device_color is not False
    return wants_gray(options) and may_print_color and "monochrome" not in modes


def device_makes_copies(options: Group, media_type: str, known: Knowledge) -> bool:
    """Return whether the device can make the job's copies itself.

    Devices that keep no page in memory print a raster once, whatever they offer. A device with a
    finisher has the memory.
    """
    ranges = ranges_in(known.device.attributes.get("copies-supported", []))
    most = max((last for _, last in ranges), default=1)
    prints_once = media_type in RASTERS and not has_finisher_for(options, known)
    return (options.number("copies") or 1) <= (1 if prints_once else most)


def has_finisher_for(options: Group, known: Knowledge) -> bool:
    """Return whether the job asks for finishing, and an IPP device offers some."""
    offered = {each.number for each in known.device.attributes.get("finishings-supported", [])}
    return is_finished(options) and bool(offered - {NO_FINISHING})


def lacks_copies(options: Group, source: str, known: Knowledge) -> bool:
    """Return whether the device is known not to make the job's copies.

    A device that does not report copies is still asked to make them, because some devices can do
    more than they report.
    """
    is_known = source in RASTERS or "copies-supported" in known.device.attributes
    return is_known and not device_makes_copies(options, source, known)


def cannot_finish_copies() -> ConversionError:
    return ConversionError(
        "This printer would staple or finish all the copies as one set. Print one copy at a time, "
        "or without finishing."
    )
