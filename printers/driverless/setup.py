"""Which formats and features a printer offers without a driver, from the printer's row alone."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

from drivers import readiness
from drivers.inf.inf_warnings import some
from printers.driverless import sandbox
from printers.models import Printer
from printers.models.settings import printing_defaults, profile_defaults
from printers.protocol.documents import media
from printers.protocol.documents.formats import (
    APPLE_RASTER,
    CONVERTIBLE,
    DRIVERLESS,
    LANGUAGES,
    NAMES,
    PCL5,
    PCLM,
    PCLXL,
    PDF,
    POSTSCRIPT,
    PWG_RASTER,
    RASTERS,
    RAW,
    normalized,
)
from printers.protocol.errors import FormatError
from printers.protocol.ipp import Attributes, Group, clipped
from printers.protocol.ipp.codes import GroupTag
from printers.protocol.windows.devmode import SETTINGS

# Each kind of client can print if the printer accepts one of these formats.
NEEDS = {
    "windows": (PDF, PWG_RASTER, PCLM),
    "android": (PDF, PWG_RASTER, PCLM),
    "ios": (APPLE_RASTER,),
    "macos": (PDF, PWG_RASTER, APPLE_RASTER),
    "cups": (PDF, PWG_RASTER, APPLE_RASTER),
}
# The formats to convert to if an IPP device lacks the client's format, the best first.
_TARGETS = (PDF, POSTSCRIPT, *RASTERS, PCLXL, PCL5)
_OWN_URF = ("V1.4", "CP1", "PQ4", "RS300-600", "W8")
_BOOLEANS = {"yes": True, "no": False}
_MAX_FORMATS = 40
_LABELS = {"color": "Colour mode", "duplex": "Two-sided printing", "paper": "Paper", "tray": "Tray"}


def traits_of(capabilities: Attributes) -> dict[str, Any]:
    """Return the few capabilities that lists of printers need. The printer's row caches them."""
    device = Group(GroupTag.PRINTER, capabilities)
    color = device.number("color-supported")
    sides = device.texts("sides-supported")
    formats = device.texts("document-format-supported")[:_MAX_FORMATS]
    traits = {
        "formats": sorted({normalized(clipped(each, 100)) for each in formats}) or None,
        "urf": [clipped(each, 60) for each in device.texts("urf-supported")[:30]] or None,
        "color": None if color is None else bool(color),
        "duplex": any(each.startswith("two") for each in sides) if sides else None,
    }
    known = {name: value for name, value in traits.items() if value is not None}
    papers, trays = device.texts("media-supported"), device.texts("media-source-supported")
    return known | media_traits(papers, trays)


def media_traits(papers: Sequence[str], trays: Sequence[str]) -> dict[str, list[str]]:
    """Return the paper and tray defaults that a device lacks, given the IPP names that it lists.

    The first list is for driverless jobs, which get only a listed choice. A vendor's driver can
    also use a custom size, and has its own idea of which tray is the lower one, for example.
    """
    traits = {}
    if any(map(media.size_of, papers)):
        unlisted = {key: name for key, name in media.PAPERS.items() if name not in papers}
        traits["unlisted_paper"] = list(unlisted)
        traits["missing_paper"] = [
            key
            for key, name in unlisted.items()
            if not media.nearest(media.size_of(name) or media.Size(0, 0), papers)
            and not media.is_in_custom_range(name, papers)
        ]
    if sources := set(trays) - {"auto"}:
        absent = [
            key for key, names in media.TRAYS.items() if key != "auto" and sources.isdisjoint(names)
        ]
        has_choice = len(sources.difference(media.TRAYS["manual"])) > 1
        traits["unlisted_tray"] = absent
        traits["missing_tray"] = [] if has_choice else absent
    return traits


def _is_two_sided(defaults: dict[str, Any]) -> bool:
    return str(defaults.get("duplex")).endswith("edge")


@dataclass(frozen=True)
class Setup:
    """A printer's settings for driverless printing. None means that an ability is not known."""

    is_raw: bool = True  # The device is reached by socket or LPD, and not by IPP.
    has_driver: bool = True
    language: str = ""  # The media type of the printer language that staff have chosen.
    device_formats: tuple[str, ...] = ()  # The formats that an IPP device lists.
    device_urf: tuple[str, ...] = ()  # An IPP device's keywords for Apple raster.
    device_color: bool | None = None
    device_duplex: bool | None = None
    mono_only: bool = False
    defaults: tuple[tuple[str, Any], ...] = ()
    lacks_paper: bool = False  # The device is known not to take the default paper.
    lacks_tray: bool = False

    @classmethod
    def of(cls, printer: Printer) -> Self:
        is_raw = printer.device.is_raw
        traits = printer.device_traits
        from_ipp = {} if is_raw else traits
        # If an IPP device lists its formats, the printer language is ignored: it may have been set
        # for an earlier device.
        language = "" if set(from_ipp.get("formats", ())) - {RAW} else printer.language
        defaults = printing_defaults(printer)
        from_ppd = printer.ppd_traits if language == "postscript" else {}

        def ability(name: str, from_staff: str, is_default: bool) -> bool | None:
            """Return whether the device has this ability, or None if that is not known.

            The first source that knows wins: an IPP device, staff, SNMP, and the PPD. Failing
            those, a printing default that uses the ability counts as a yes.
            """
            sources = (
                from_ipp.get(name),
                _BOOLEANS.get(from_staff),
                traits.get(name),
                from_ppd.get(name),
            )
            return next((each for each in sources if each is not None), is_default or None)

        def lacks(setting: str) -> bool:
            name = f"{'missing' if printer.driver_id else 'unlisted'}_{setting}"
            return defaults.get(setting) in from_ipp.get(name, from_ppd.get(name, ()))

        return cls(
            is_raw=is_raw,
            has_driver=printer.driver_id is not None,
            language=LANGUAGES.get(language, ""),
            device_formats=tuple(from_ipp.get("formats", ())),
            device_urf=tuple(from_ipp.get("urf", ())),
            device_color=ability("color", printer.can_color, defaults.get("color") == "color"),
            device_duplex=ability("duplex", printer.can_duplex, _is_two_sided(defaults)),
            mono_only=printer.mono_only,
            defaults=tuple(defaults.items()),
            lacks_paper=lacks("paper"),
            lacks_tray=lacks("tray"),
        )

    @property
    def native_formats(self) -> tuple[str, ...]:
        """Return the formats that the device is known to print. If none, it is sent any job."""
        listed = (*self.device_formats, self.language)
        return tuple(dict.fromkeys(each for each in listed if each not in ("", RAW)))

    @property
    def possible_target(self) -> str:
        """Return the format to convert to, whether or not the programs for that are installed."""
        return self.language or next((f for f in _TARGETS if f in self.device_formats), "")

    @property
    def target(self) -> str:
        """Return the format to which documents are converted, or "" if they cannot be."""
        possible = self.possible_target
        return possible if possible and not sandbox.why_unavailable() else ""

    @property
    def takes_ipp_options(self) -> bool:
        """Return whether the device describes itself, and reads a job's options, by IPP."""
        return bool(set(self.device_formats) - {RAW})

    @property
    def formats(self) -> tuple[str, ...]:
        """Return the formats in which clients without a driver can print."""
        converted = CONVERTIBLE if self.target else ()
        return tuple(f for f in DRIVERLESS if f in converted or f in self.native_formats)

    @property
    def is_known(self) -> bool:
        """Return False for an IPP device that has yet to say what it prints."""
        return self.is_raw or bool(self.device_formats or self.language)

    def serves(self, system: str) -> bool:
        """Return whether clients of this system, a key of `NEEDS`, can print without a driver."""
        return any(each in self.formats for each in NEEDS[system])

    @property
    def needs_driver(self) -> bool:
        """Return whether the printer is known not to work for any client without a driver."""
        return self.is_known and not any(map(self.serves, NEEDS))

    @property
    def offers_color(self) -> bool:
        return bool(self.device_color) and not self.mono_only and self.language != PCL5

    @property
    def takes_only_driverless(self) -> bool:
        """Return whether documents that pass unchanged are refused, as they may be in colour."""
        may_print_color = bool(self.formats) and self.device_color is not False
        return self.mono_only and not self.has_driver and may_print_color

    @property
    def impossible_defaults(self) -> dict[str, str]:
        """Return the printing defaults that no job on this printer will get: labels by name."""
        defaults = dict(self.defaults)
        has_color = self.device_color if self.has_driver else self.offers_color
        is_impossible = {
            "color": defaults.get("color") == "color" and not has_color,
            "duplex": _is_two_sided(defaults) and not self.device_duplex,
            "paper": self.lacks_paper,
            "tray": self.lacks_tray,
        }
        return {name: _LABELS[name] for name, is_so in is_impossible.items() if is_so}

    @property
    def urf(self) -> tuple[str, ...]:
        """Return the keywords that tell Apple's clients how to make their raster."""
        if APPLE_RASTER in self.device_formats and self.device_urf:
            in_color = ("SRGB", "ADOBERGB", "DEVRGB", "DEVCMYK") if self.mono_only else ()
            return tuple(each for each in self.device_urf if not each.startswith(in_color))
        extras = []
        if self.offers_color:
            extras.append("SRGB24")
        if self.device_duplex:
            extras.append("DM1")
        return (*_OWN_URF, *extras) if APPLE_RASTER in self.formats else ()

    def verdict(self) -> tuple[str, str]:
        """Answer "Does it print without a driver?" for staff, as a tone and a message."""
        failing = "warning" if self.has_driver else "bad"
        if not self.is_known:
            return "neutral", "Not known yet: the device has not said which formats it prints."
        if self.target:
            when = " when the device needs that" if self.takes_ipp_options else ""
            target = NAMES[self.target]
            return "good", f"Yes. The server converts documents to {target}{when}."
        remedy = sandbox.why_unavailable() if self.possible_target else ""
        if all(map(self.serves, NEEDS)) and PDF in self.formats:
            return "good", "Yes. The device supports driverless printing itself."
        if any(map(self.serves, NEEDS)):
            taken = ", ".join(NAMES[each] for each in self.formats)
            return "warning", f"Only from phones and computers that send {taken}. {remedy}".strip()
        if remedy:
            return failing, f"No. {remedy}"
        if self.takes_ipp_options:
            return failing, (
                "No. The device prints only formats that this server cannot make, so it needs its "
                "vendor's driver."
            )
        return failing, (
            "No. This server knows no printer language that it can use for the device. If the "
            "device understands PostScript, PCL or PDF, choose that under “Printer language”."
        )


def advice_on(printer: Printer) -> list[str]:
    """Return warnings for whoever has just saved this printer."""
    setup = Setup.of(printer)
    warnings = [readiness.warning_about(printer.driver) if printer.driver else ""]
    tone, words = setup.verdict()
    if tone in ("bad", "warning") and (printer.driverless or printer.language):
        warnings.append(f"Does {printer} print without a driver? {words}")
    if printer.direct and setup.formats:
        warnings.append(f"Driverless jobs for {printer} still go through this server.")
    if printer.mono_only and (setup.has_driver or setup.needs_driver):
        may_be_driverless = setup.formats or not setup.is_known
        exempt = "jobs from a vendor's driver" if may_be_driverless else f"any job on {printer}"
        warnings.append(f"“Black and white only” cannot be enforced for {exempt}.")
    return list(filter(None, warnings)) + advice_on_defaults([printer])


def advice_on_defaults(printers: Iterable[Printer], among: Collection[str] = SETTINGS) -> list[str]:
    """Return a warning for each of these printing defaults that some of the printers cannot use."""
    unable = defaultdict(list)
    for printer in printers:
        with suppress(FormatError):  # The printer's state tells of an address that is not valid.
            setup = Setup.of(printer)
            for name in filter(among.__contains__, setup.impossible_defaults):
                unable[name, dict(setup.defaults)[name]].append(printer.name)
    return [
        f"The default “{_in_words(*default)}” is not available on {some(names)}. Choose another."
        for default, names in unable.items()
    ]


def advice_on_overrides(printers: Iterable[Printer]) -> list[str]:
    """Return a warning for each default of a profile that these printers' own defaults replace."""
    overriding = defaultdict(list)
    for printer in printers:
        for name, value in profile_defaults(printer).items():
            if getattr(printer, name) not in (None, "", value):
                overriding[name, value].append(printer.name)
    return [
        f"The profile's “{_in_words(*default)}” does not apply to {some(names, 10)}. To use it, "
        "clear the printer's own default."
        for default, names in overriding.items()
    ]


def _in_words(name: str, value: Any) -> str:
    choice = SETTINGS[name].choices.get(value)
    return f"{_LABELS.get(name, name.capitalize())}: {choice.label if choice else value}"
