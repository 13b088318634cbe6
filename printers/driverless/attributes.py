"""The attributes that a printer offers to driverless IPP clients (PWG 5100.14, IPP Everywhere)."""

import re
from dataclasses import dataclass, field
from functools import cached_property

from django.conf import settings

from printers.driverless.setup import Setup
from printers.protocol.documents import formats, media
from printers.protocol.documents.formats import APPLE_RASTER, PDF, PWG_RASTER, RAW
from printers.protocol.documents.ppd import Ppd
from printers.protocol.ipp import Attributes, Group, Value, raw_printer, values
from printers.protocol.ipp.codes import GroupTag, Tag
from printers.protocol.ipp.structures import (
    collection,
    collections,
    each_collection,
    members_of,
    number_range,
    resolutions,
)

MAX_COPIES = 9999  # As many as a printer's default, and Windows, can ask for.
NO_FINISHING = 3
_A4 = media.PAPERS["A4"]
_LETTER = media.PAPERS["Letter"]
# Nearly every office printer takes these.
_USUAL_PAPERS = [media.PAPERS[key] for key in ("A4", "Letter", "Legal", "A5", "Executive")]
_MARGIN = 423  # A sixth of an inch, in hundredths of a millimetre.
EDGES = [f"media-{edge}-margin" for edge in ("bottom", "left", "right", "top")]
_APPLE_SHEET_BACKS = {"DM2": "flipped", "DM3": "rotated", "DM4": "manual-tumble"}
_TWO_SIDED = ["two-sided-long-edge", "two-sided-short-edge"]
# For each printing default, its IPP attribute and the IPP values for each choice. Of several
# values, the first that the printer offers is used.
_DEFAULTS: dict[str, tuple[str, dict[str, list[str | int]]]] = {
    "paper": ("media", {key: [name] for key, name in media.PAPERS.items()}),
    "orientation": ("orientation-requested", {"portrait": [3], "landscape": [4]}),
    "duplex": (
        "sides",
        {"one-sided": ["one-sided"], "long-edge": [_TWO_SIDED[0]], "short-edge": [_TWO_SIDED[1]]},
    ),
    "color": ("print-color-mode", {"mono": ["monochrome"], "color": ["color", "auto"]}),
    "quality": ("print-quality", {"draft": [3], "low": [3], "medium": [4], "high": [5]}),
    "collate": (
        "multiple-document-handling",
        {
            "yes": ["separate-documents-collated-copies"],
            "no": ["separate-documents-uncollated-copies"],
        },
    ),
    "tray": ("media-source", {key: [*names] for key, names in media.TRAYS.items()}),
}


@dataclass
class Knowledge:
    """What a printer can do, from its settings, its device's last poll and its driver's PPD."""

    setup: Setup
    polled: Attributes = field(default_factory=dict)
    ppd: Ppd = field(default_factory=Ppd)

    def __post_init__(self) -> None:
        if self.setup.language != formats.POSTSCRIPT or self.setup.takes_ipp_options:
            # A PPD's code suits only PostScript, and an IPP device gets its options by IPP.
            self.ppd = Ppd()

    @cached_property
    def device(self) -> Group:
        """Return the device's own attributes, or none if it does not read IPP options."""
        return Group(GroupTag.PRINTER, self.polled if self.setup.takes_ipp_options else {})

    @cached_property
    def offered(self) -> Group:
        """Return the attributes that clients are told."""
        return Group(GroupTag.PRINTER, capabilities(self))

    @property
    def is_everywhere(self) -> bool:
        """Return whether the printer offers IPP Everywhere, by conversion or by its device."""
        features = self.device.texts("ipp-features-supported")
        return bool(self.setup.target) or "ipp-everywhere" in features

    def sheet_back(self, media_type: str) -> str:
        """Return how the back sides of a raster are to be turned. Clients are told the same."""
        if media_type == APPLE_RASTER:
            named = (_APPLE_SHEET_BACKS.get(each) for each in self.setup.urf)
            return next(filter(None, named), "normal")
        return self.device.text("pwg-raster-document-sheet-back") or "normal"

    @cached_property
    def defaults(self) -> Attributes:
        """Return the printing defaults as IPP options, except those that are not offered."""
        return _own_defaults(self.setup, self.offered.attributes)


def capabilities(known: Knowledge) -> Attributes:
    """Return the device's attributes, with what conversion adds and the printing defaults."""
    setup = known.setup
    offered = raw_printer.CAPABILITIES | known.polled if setup.is_raw else dict(known.polled)
    if setup.language or setup.target:
        own = known.device.texts("document-format-supported") or [RAW]
        added = [
            f for f in (*setup.formats, *setup.native_formats) if f not in setup.device_formats
        ]
        offered["document-format-supported"] = values(Tag.MEDIA_TYPE, *dict.fromkeys(own + added))
    if setup.takes_only_driverless:
        offered["document-format-supported"] = values(Tag.MEDIA_TYPE, RAW, *setup.formats)
    if known.is_everywhere:
        paper = _media_attributes(known)
        offered |= paper | _fallback_options(setup) | _usable(known.device.attributes)
        if finishings := known.ppd.finishings:
            offered["finishings-supported"] = values(Tag.ENUM, NO_FINISHING, *map(int, finishings))
        offered |= _complete_media(paper, offered)
        offered |= _formats_and_features(known, offered)
    elif not setup.takes_ipp_options:
        return offered  # The document alone decides how it prints.
    if setup.mono_only:
        offered = _without_color(offered)
    return offered | _as_printer_defaults(_own_defaults(setup, offered), offered)


def _usable(device: Attributes) -> Attributes:
    """Return the device's attributes that override WPRN's. Those without a value do not."""
    empty = {name for name, items in device.items() if items[0].tag < Tag.INTEGER}
    left_out = {"document-format-supported", *(empty - {"orientation-requested-default"})}
    if not media.size_in(device.get("media-col-default", [])):
        left_out.add("media-col-default")
    return {name: items for name, items in device.items() if name not in left_out}


def _complete_media(ours: Attributes, offered: Attributes) -> Attributes:
    """Add the missing members, such as a tray, to a device's default and ready media."""
    usual = members_of(ours["media-col-default"])
    names = dict.fromkeys([*offered["media-col-supported"], *ours["media-col-supported"]])
    return {"media-col-supported": list(names)} | {
        name: collections(usual | each for each in each_collection(offered[name]))
        for name in ("media-col-default", "media-col-ready")
    }


def _keywords(name: str, *choices: str) -> Attributes:
    """Return the attributes that offer these choices. The first choice is the default."""
    return {
        f"{name}-default": values(Tag.KEYWORD, choices[0]),
        f"{name}-supported": values(Tag.KEYWORD, *choices),
    }


def _media_attributes(known: Knowledge) -> Attributes:
    """Return the media attributes: from the device, or else the PPD, or else the usual sizes."""
    chosen = media.PAPERS.get(dict(known.setup.defaults).get("paper", ""), "")
    reported = [each for each in known.device.texts("media-supported") if _is_one_size(each)]
    names = (
        reported or list(known.ppd.papers) or list(dict.fromkeys([*_USUAL_PAPERS, chosen or _A4]))
    )
    usual = _LETTER if settings.TIME_ZONE.startswith(("America/", "US/", "Canada/")) else _A4
    preferred = chosen, known.device.text("media-default"), usual, known.ppd.default_paper
    default = next((each for each in preferred if each in names), names[0])
    # An iPhone offers only the paper that is ready. If the device does not say which is, the
    # default paper, A4 and Letter count as ready.
    ready = [each for each in known.device.texts("media-ready") if _is_one_size(each)]
    ready = ready or [each for each in dict.fromkeys([default, _A4, _LETTER]) if each in names]
    trays = known.device.texts("media-source-supported") or ["auto", *known.ppd.trays]
    kinds = known.device.texts("media-type-supported") or ["auto"]
    sizes = {name: media.with_size({}, name) for name in (*names, *ready)}
    margins = {
        edge: known.device.attributes.get(f"{edge}-supported", values(Tag.INTEGER, _MARGIN))
        for edge in EDGES
    }
    widest = {edge: [max(items, key=lambda v: v.number or 0)] for edge, items in margins.items()}
    loaded = widest | {
        "media-source": values(Tag.KEYWORD, "auto" if "auto" in trays else trays[0]),
        "media-type": values(Tag.KEYWORD, "stationery" if "stationery" in kinds else kinds[0]),
    }
    return {
        **{f"{edge}-supported": items for edge, items in margins.items()},
        "media-default": values(Tag.KEYWORD, default),
        "media-supported": values(Tag.KEYWORD, *names),
        "media-ready": values(Tag.KEYWORD, *ready),
        "media-source-supported": values(Tag.KEYWORD, *dict.fromkeys(trays)),
        "media-type-supported": values(Tag.KEYWORD, *kinds),
        "media-size-supported": [value for name in names for value in sizes[name]["media-size"]],
        "media-col-database": collections(sizes[name] | widest for name in names),
        "media-col-default": collection(sizes[default] | loaded),
        "media-col-ready": collections(sizes[name] | loaded for name in ready),
        "media-col-supported": values(Tag.KEYWORD, "media-size", *loaded),
    }


def _is_one_size(name: str) -> bool:
    """Return whether a media name is one size. custom_min_3x5in is only the end of a range."""
    return bool(media.size_of(name)) and not re.match(r"(custom|roll)_(min|max)", name)


def _fallback_options(setup: Setup) -> Attributes:
    """Return the options to offer where the device reports none of its own."""
    is_color = bool(setup.device_color) and setup.language != formats.PCL5
    modes = []
    if is_color:
        modes = ["auto", "color"]
    elif setup.device_color is None:
        modes = ["auto"]
    two_sided = _TWO_SIDED if setup.device_duplex else []
    raster_types = ["sgray_8", "srgb_8"] if is_color else ["sgray_8"]
    fixed = ("finishings", "output-bin", "print-quality", "printer-resolution", "pages-per-minute")
    return {
        **{n: items for n, items in raw_printer.CAPABILITIES.items() if n.startswith(fixed)},
        **_keywords("sides", "one-sided", *two_sided),
        **_keywords("print-color-mode", *modes, "monochrome"),
        **_keywords("print-content-optimize", "auto"),
        **_keywords("print-rendering-intent", "auto"),
        **_keywords("print-scaling", "auto", "auto-fit", "fill", "fit", "none"),
        "color-supported": values(Tag.BOOLEAN, is_color),
        "pages-per-minute-color": values(Tag.INTEGER, 0) if is_color else [],
        "copies-default": values(Tag.INTEGER, 1),
        "copies-supported": number_range(1, 1),
        "orientation-requested-default": values(Tag.NO_VALUE, b""),
        "orientation-requested-supported": values(Tag.ENUM, 3, 4, 5, 6),
        "pwg-raster-document-resolution-supported": resolutions(300, 600),
        "pwg-raster-document-sheet-back": values(Tag.KEYWORD, "normal"),
        "pwg-raster-document-type-supported": values(Tag.KEYWORD, *raster_types),
        "document-password-supported": values(Tag.INTEGER, 0),
        # These two only select pages. No option can be overridden for some pages.
        "overrides-supported": values(Tag.KEYWORD, "document-number", "pages"),
    }


def _formats_and_features(known: Knowledge, offered: Attributes) -> Attributes:
    """Return the attributes for the preferred formats, and for the options that a job may have."""
    setup = known.setup
    own = Group(GroupTag.PRINTER, offered)
    added: Attributes = {}
    if setup.target:  # The server makes copies and selects pages if the device cannot.
        added["copies-supported"] = number_range(1, MAX_COPIES)
        added["page-ranges-supported"] = values(Tag.BOOLEAN, True)
        own_choices = (each.number for each in offered.get("number-up-supported", []))
        choices = {1, 2, 4, 6, 9, 16, *(n for n in own_choices if n and 0 < n <= 64)}
        added["number-up-default"] = values(Tag.INTEGER, 1)
        added["number-up-supported"] = values(Tag.INTEGER, *sorted(choices))
    if not own.number("color-supported"):
        added["pages-per-minute-color"] = []
    names = [
        name
        for name in (
            *("copies", "finishings", "media", "media-col", "number-up", "orientation-requested"),
            *("output-bin", "page-ranges", "print-color-mode", "print-content-optimize"),
            *("print-quality", "print-rendering-intent", "print-scaling", "printer-resolution"),
            *("sides", "overrides"),
        )
        if f"{name}-supported" in offered | added
    ]
    reported = known.device.texts("job-creation-attributes-supported")
    preferred = next((f for f in (PDF, APPLE_RASTER, PWG_RASTER) if f in setup.formats), RAW)
    return added | {
        "urf-supported": values(Tag.KEYWORD, *setup.urf),
        "document-format-preferred": values(Tag.MEDIA_TYPE, preferred),
        "job-creation-attributes-supported": values(
            Tag.KEYWORD, *dict.fromkeys([*reported, *names])
        ),
        "overrides-supported": values(
            Tag.KEYWORD,
            *dict.fromkeys([*own.texts("overrides-supported"), "document-number", "pages"]),
        ),
    }


def _without_color(offered: Attributes) -> Attributes:
    def without(name: str, *words: str) -> Attributes:
        kept = [
            v for v in offered.get(name, []) if not any(word in v.text.lower() for word in words)
        ]
        return {name: kept}

    return {
        **offered,
        **_keywords("print-color-mode", "monochrome"),
        **(_keywords("output-mode", "monochrome") if "output-mode-supported" in offered else {}),
        **without("pwg-raster-document-type-supported", "rgb", "cmyk"),
        **without("urf-supported", "rgb", "cmyk"),
        "color-supported": values(Tag.BOOLEAN, False),
        "pages-per-minute-color": [],
    }


def _own_defaults(setup: Setup, offered: Attributes) -> Attributes:
    """Return the printer's printing defaults as IPP job options, where they are offered."""
    found: Attributes = {}
    for setting, key in setup.defaults:
        if setting == "copies":
            found["copies"] = values(Tag.INTEGER, key)
        elif setting in _DEFAULTS:
            name, meanings = _DEFAULTS[setting]
            choices = {
                each.number or each.text: each for each in offered.get(f"{name}-supported", [])
            }
            fitting = [choices[each] for each in meanings.get(key, []) if each in choices]
            if fitting:
                found[name] = fitting[:1]
    return found


def _as_printer_defaults(defaults: Attributes, offered: Attributes) -> Attributes:
    """Turn job options into the printer's "-default" attributes."""
    changed = {
        f"{name}-default": items for name, items in defaults.items() if name != "media-source"
    }
    members = members_of(offered.get("media-col-default", []))
    if "media" in defaults:
        members = media.with_size(members, defaults["media"][0].text)
    if "media-source" in defaults:
        members["media-source"] = defaults["media-source"]
    if "media-size" in members:
        changed["media-col-default"] = collection(members)
    mode: list[Value] = defaults.get("print-color-mode", [])
    if mode and mode[0] in offered.get("output-mode-supported", []):
        changed["output-mode-default"] = mode
    return changed
