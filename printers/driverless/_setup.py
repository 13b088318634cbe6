"""What a queue takes and offers, as far as its printer's row tells."""

from dataclasses import dataclass
from typing import Any, Self

from printers import conversion
from printers.models import Printer
from printers.protocol import _formats
from printers.protocol._formats import APPLE_RASTER, PCLM, PDF, PWG_RASTER, RAW
from printers.protocol.devmode import SETTINGS
from printers.protocol.ipp import Attributes, Group, clipped
from printers.protocol.ipp_codes import GroupTag

# Each kind of client can print if the queue takes one of these formats.
NEEDS = {
    "windows": (PDF, PWG_RASTER, PCLM),
    "android": (PDF, PWG_RASTER, PCLM),
    "ios": (APPLE_RASTER,),
    "macos": (PDF, PWG_RASTER, APPLE_RASTER),
    "cups": (PDF, PWG_RASTER, APPLE_RASTER),
}
# What an IPP device is sent if it lacks the client's format, the best first.
_TARGETS = (PDF, _formats.POSTSCRIPT, *_formats.RASTERS, _formats.PCLXL, _formats.PCL5)
_OWN_URF = ("V1.4", "CP1", "PQ4", "RS300-600", "W8")
_TRUTHS = {"yes": True, "no": False}
_MOST_FORMATS = 40


def traits_of(capabilities: Attributes) -> dict[str, Any]:
    """Return the few capabilities that lists of printers need, to keep in the printer's row."""
    device = Group(GroupTag.PRINTER, capabilities)
    color, sides = device.number("color-supported"), device.texts("sides-supported")
    formats = device.texts("document-format-supported")[:_MOST_FORMATS]
    traits = {
        "formats": sorted({_formats.normalized(clipped(each, 100)) for each in formats}) or None,
        "urf": [clipped(each, 60) for each in device.texts("urf-supported")[:30]] or None,
        "color": None if color is None else bool(color),
        "duplex": any(each.startswith("two") for each in sides) if sides else None,
    }
    return {name: value for name, value in traits.items() if value is not None}


@dataclass(frozen=True)
class Setup:
    is_raw: bool = True
    has_driver: bool = True
    language: str = ""  # The media type that staff have named.
    device_formats: tuple[str, ...] = ()  # Those that an IPP device lists.
    device_urf: tuple[str, ...] = ()
    device_color: bool | None = None
    device_duplex: bool | None = None
    mono_only: bool = False
    defaults: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def of(cls, printer: Printer) -> Self:
        is_raw, traits = printer.device.is_raw, printer.device_traits
        told = {} if is_raw else traits
        # An IPP device that lists its formats outranks a language that was set for another device.
        language = "" if set(told.get("formats", ())) - {RAW} else printer.language
        of_ppd = printer.ppd_traits if language == "postscript" else {}

        def ability(name: str, said: str, is_default: bool) -> bool | None:
            """An IPP device knows best. For another, staff may know better than SNMP and a PPD."""
            sources = told.get(name), _TRUTHS.get(said), traits.get(name), of_ppd.get(name)
            return next((each for each in sources if each is not None), is_default or None)

        return cls(
            is_raw=is_raw,
            has_driver=printer.driver_id is not None,
            language=_formats.LANGUAGES.get(language, ""),
            device_formats=tuple(told.get("formats", ())),
            device_urf=tuple(told.get("urf", ())),
            device_color=ability("color", printer.can_color, printer.color == "color"),
            device_duplex=ability("duplex", printer.can_duplex, printer.duplex.endswith("edge")),
            mono_only=printer.mono_only,
            defaults=tuple((n, value) for n in SETTINGS if (value := getattr(printer, n))),
        )

    @property
    def native_formats(self) -> tuple[str, ...]:
        """Return the formats that the device is known to print. Without any, it gets everything."""
        listed = (*self.device_formats, self.language)
        return tuple(dict.fromkeys(each for each in listed if each not in ("", RAW)))

    @property
    def possible_target(self) -> str:
        """Return the format to which documents are converted once the programs are installed."""
        return self.language or next((f for f in _TARGETS if f in self.device_formats), "")

    @property
    def target(self) -> str:
        possible = self.possible_target
        return possible if possible and not conversion.why_unavailable() else ""

    @property
    def takes_ipp_options(self) -> bool:
        """Return whether the device describes itself, and reads a job's options, by IPP."""
        return bool(set(self.device_formats) - {RAW})

    @property
    def formats(self) -> tuple[str, ...]:
        """Return the formats in which clients without a driver can print."""
        converted = _formats.CONVERTIBLE if self.target else ()
        return tuple(f for f in _formats.DRIVERLESS if f in converted or f in self.native_formats)

    @property
    def is_known(self) -> bool:
        """Return False for an IPP device that has yet to say what it prints."""
        return self.is_raw or bool(self.device_formats or self.language)

    def serves(self, system: str) -> bool:
        return any(each in self.formats for each in NEEDS[system])

    @property
    def needs_driver(self) -> bool:
        """Return whether the printer is known not to work for any client without a driver."""
        return self.is_known and not any(map(self.serves, NEEDS))

    @property
    def serves_nobody(self) -> bool:
        """Return whether the printer has no driver, and is known not to work without one."""
        return not self.has_driver and self.needs_driver

    @property
    def offers_color(self) -> bool:
        return bool(self.device_color) and not self.mono_only and self.language != _formats.PCL5

    @property
    def urf(self) -> tuple[str, ...]:
        """Return the keywords that tell Apple's clients how to make their raster."""
        if APPLE_RASTER in self.device_formats and self.device_urf:
            in_color = ("SRGB", "ADOBERGB", "DEVRGB", "DEVCMYK") if self.mono_only else ()
            return tuple(each for each in self.device_urf if not each.startswith(in_color))
        extras = ["SRGB24"] * self.offers_color + ["DM1"] * bool(self.device_duplex)
        return (*_OWN_URF, *extras) if APPLE_RASTER in self.formats else ()

    def verdict(self) -> tuple[str, str]:
        """Return a tone, and words for staff on how clients without a driver fare."""
        failing = "warning" if self.has_driver else "bad"
        if not self.is_known:
            return "neutral", "Not known yet: the device has not said which formats it prints."
        if self.target:
            said = f"Yes. The server converts documents to {_formats.NAMES[self.target]}"
            return "good", f"{said}{' where the device needs that' * self.takes_ipp_options}."
        cure = conversion.why_unavailable() if self.possible_target else ""
        if any(map(self.serves, NEEDS)):
            is_whole = all(map(self.serves, NEEDS)) and PDF in self.formats
            taken = ", ".join(_formats.NAMES[each] for each in self.formats)
            said = f"Only for clients that send {taken}. {cure}"
            return ("good", "Yes, by the device itself.") if is_whole else ("warning", said.strip())
        if cure:
            return failing, f"No. {cure}"
        return failing, (
            "No: the device is not known to print a language that the server can make. If it "
            "prints PostScript, PCL or PDF, choose that as its printer language."
        )


def advice_on(printer: Printer) -> list[str]:
    """Return warnings for whoever has just saved this printer."""
    setup, warnings = Setup.of(printer), [printer.driver.why_not_served() if printer.driver else ""]
    tone, words = setup.verdict()
    if tone in ("bad", "warning") and (printer.driverless or printer.language):
        warnings.append(f"Does {printer} print without a driver? {words}")
    if printer.direct and setup.formats:
        warnings.append("Jobs from clients without a driver still go through the server.")
    if printer.mono_only:
        unbound = "a vendor's driver" if setup.formats or not setup.is_known else "any job here"
        warnings.append(
            f"“Black and white only” cannot bind {unbound}."
            * (setup.has_driver or not setup.formats)
        )
    return list(filter(None, warnings))
