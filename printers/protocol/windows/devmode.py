"""A printer's default settings as Windows holds them: _DEVMODE, [MS-RPRN] 2.2.2.1."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

from printers.protocol.errors import FormatError

PUBLIC_BYTES = 220
_NAME_BYTES = 64
_HEADER = struct.Struct("<HHHHI")  # spec version, driver version, size, private size, fields
_SPEC_VERSION = 0x0401
_SMALLEST = _NAME_BYTES + _HEADER.size
_FIELDS_AT, _FORM_AT = 72, 102
_HAS_LENGTH_AND_WIDTH, _HAS_Y_RESOLUTION, _HAS_FORM = 0x4 | 0x8, 0x2000, 0x10000


class Choice(NamedTuple):
    """One value of a setting: Windows' number for it, its label and, for paper, its form name."""

    number: int
    label: str
    form: str = ""


class Setting(NamedTuple):
    """Where a setting is in a DEVMODE, and the bit of dmFields that marks it as set."""

    offset: int
    flag: int
    choices: dict[str, Choice]


_PAPERS = {
    "A4": Choice(9, "A4", "A4"),
    "Letter": Choice(1, "Letter", "Letter"),
    "Legal": Choice(5, "Legal", "Legal"),
    "A3": Choice(8, "A3", "A3"),
    "A5": Choice(11, "A5", "A5"),
    "A6": Choice(70, "A6", "A6"),
    "B4": Choice(12, "B4 (JIS)", "B4 (JIS)"),
    "B5": Choice(13, "B5 (JIS)", "B5 (JIS)"),
    "Tabloid": Choice(3, "Tabloid", "Tabloid"),
    "Executive": Choice(7, "Executive", "Executive"),
    "Statement": Choice(6, "Statement", "Statement"),
    "Folio": Choice(14, "Folio", "Folio"),
    "Envelope-10": Choice(20, "Envelope #10", "Envelope #10"),
    "Envelope-DL": Choice(27, "Envelope DL", "Envelope DL"),
    "Envelope-C5": Choice(28, "Envelope C5", "Envelope C5"),
}
_SIDES = {
    "one-sided": Choice(1, "One-sided"),
    "long-edge": Choice(2, "Two-sided, long edge"),
    "short-edge": Choice(3, "Two-sided, short edge"),
}
_TRAYS = {
    "auto": Choice(7, "Automatic"),
    "by-paper": Choice(15, "By paper size"),
    "upper": Choice(1, "Upper tray"),
    "middle": Choice(3, "Middle tray"),
    "lower": Choice(2, "Lower tray"),
    "manual": Choice(4, "Manual feed"),
    "envelope": Choice(5, "Envelope feeder"),
    "large-capacity": Choice(11, "Large-capacity tray"),
}
_QUALITIES = {
    "draft": Choice(-1, "Draft"),
    "low": Choice(-2, "Low"),
    "medium": Choice(-3, "Medium"),
    "high": Choice(-4, "High"),
    **{f"{dpi}dpi": Choice(dpi, f"{dpi} dpi") for dpi in (203, 300, 600, 1200)},
}
SETTINGS = {
    "paper": Setting(78, 0x2, _PAPERS),
    "orientation": Setting(
        76, 0x1, {"portrait": Choice(1, "Portrait"), "landscape": Choice(2, "Landscape")}
    ),
    "duplex": Setting(94, 0x1000, _SIDES),
    "color": Setting(
        92, 0x800, {"mono": Choice(1, "Black and white"), "color": Choice(2, "Colour")}
    ),
    "copies": Setting(86, 0x100, {}),
    "collate": Setting(
        100, 0x8000, {"yes": Choice(1, "Collated"), "no": Choice(0, "Not collated")}
    ),
    "tray": Setting(88, 0x200, _TRAYS),
    "quality": Setting(90, 0x400, _QUALITIES),
}
_Y_RESOLUTION = Setting(96, _HAS_Y_RESOLUTION, {})


@dataclass(frozen=True)
class DevMode:
    """A DEVMODE: the public part that Windows defines, and the driver's private bytes."""

    public: bytes
    private: bytes = b""

    @classmethod
    def plain(cls) -> Self:
        """Return a DEVMODE with no field marked as set, so that the driver's defaults apply."""
        public = bytearray(PUBLIC_BYTES)
        _HEADER.pack_into(public, _NAME_BYTES, _SPEC_VERSION, 0, PUBLIC_BYTES, 0, 0)
        for name in ("orientation", "copies"):  # A driver may read these anyway, and 0 is invalid.
            struct.pack_into("<h", public, SETTINGS[name].offset, 1)
        return cls(bytes(public))

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) < _SMALLEST:
            raise FormatError(f"The printing defaults (DEVMODE) are cut off at {len(data)} bytes.")
        _, _, size, private_size, _ = _HEADER.unpack_from(data, _NAME_BYTES)
        if not _SMALLEST <= size <= len(data) - private_size:
            raise FormatError(
                f"The printing defaults are damaged: their DEVMODE claims {size} public and "
                f"{private_size} private bytes, but holds {len(data)}."
            )
        return cls(data[:size], data[size : size + private_size])

    def encode(self) -> bytes:
        return self.public + self.private

    @property
    def device_name(self) -> str:
        return self.public[:_NAME_BYTES].decode("utf-16-le", "replace").partition("\0")[0]

    def changed(self, device_name: str, settings: Mapping[str, str | int]) -> Self:
        """Return a copy with this device name and these settings."""
        # A truncated structure is valid, but the fields to be set may lie past its end.
        public = bytearray(self.public.ljust(PUBLIC_BYTES, b"\0"))
        spec, driver_version, _, _, fields = _HEADER.unpack_from(public, _NAME_BYTES)
        public[:_NAME_BYTES] = _fixed_name(device_name)
        for name, value in settings.items():
            setting = SETTINGS[name]
            choice = Choice(value, "") if isinstance(value, int) else setting.choices[value]
            struct.pack_into("<h", public, setting.offset, choice.number)
            fields |= setting.flag
            if choice.form:
                # A paper length and width would override the size, and an old form name might.
                public[_FORM_AT : _FORM_AT + _NAME_BYTES] = _fixed_name(choice.form)
                fields = fields & ~_HAS_LENGTH_AND_WIDTH | _HAS_FORM
            if name == "quality":
                struct.pack_into("<h", public, _Y_RESOLUTION.offset, max(choice.number, 0))
                fields &= ~_HAS_Y_RESOLUTION
                if choice.number > 0:  # Dots per inch, and not a named quality.
                    fields |= _HAS_Y_RESOLUTION
        sizes = len(public), len(self.private)
        _HEADER.pack_into(public, _NAME_BYTES, spec, driver_version, *sizes, fields)
        return type(self)(bytes(public), self.private)

    def labelled(self) -> dict[str, str]:
        """Return what `describe` does, with the labels that the printer's form has."""
        renamed = {"Colour": "Colour mode", "Duplex": "Two-sided printing"}
        return {renamed.get(label, label): value for label, value in self.describe().items()}

    def describe(self) -> dict[str, str]:
        """Return the label and the value, in words, of each setting that is marked as set."""
        words = {}
        for name, number in self._numbers().items():
            labels = {choice.number: choice.label for choice in SETTINGS[name].choices.values()}
            other = {"copies": f"{number}", "quality": f"{number} dpi"}
            label = "Colour" if name == "color" else name.capitalize()
            words[label] = labels.get(number) or other.get(name, f"Driver option {number}")
        return words

    def chosen(self) -> dict[str, str | int]:
        """Return the settings as `changed` takes them, without a driver's private values."""
        chosen: dict[str, str | int] = {}
        for name, number in self._numbers().items():
            keys = {choice.number: key for key, choice in SETTINGS[name].choices.items()}
            if value := keys.get(number) if keys else max(number, 0):
                chosen[name] = value
        return chosen

    def _numbers(self) -> dict[str, int]:
        """Return Windows' number for each setting that is marked as set."""
        (fields,) = struct.unpack_from("<I", self.public, _FIELDS_AT)
        return {
            name: struct.unpack_from("<h", self.public, setting.offset)[0]
            for name, setting in SETTINGS.items()
            if fields & setting.flag and setting.offset + 2 <= len(self.public)
        }


def _fixed_name(name: str) -> bytes:
    """Encode a name as at most 31 UTF-16 units and a NUL, never cutting a surrogate pair."""
    cut = name.encode("utf-16-le")[: _NAME_BYTES - 2].decode("utf-16-le", "ignore")
    return cut.encode("utf-16-le").ljust(_NAME_BYTES, b"\0")
