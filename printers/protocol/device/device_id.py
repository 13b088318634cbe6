"""IEEE 1284 device IDs, and the IDs by which an INF names a device."""

import re
from dataclasses import dataclass
from typing import Self

from printers.protocol.ipp import clipped

_KEYS = {
    "make": ("MFG", "MANUFACTURER", "MANUFACTURE"),
    "model": ("MDL", "MODEL"),
    "compatible": ("CID", "COMPATIBLE ID"),
    "languages": ("CMD", "COMMAND SET"),
}
_NAME_CHARACTERS = 20


@dataclass(frozen=True)
class DeviceId:
    make: str = ""
    model: str = ""
    compatible: str = ""
    languages: str = ""

    @classmethod
    def parse(cls, text: str) -> Self:
        pairs = (each.partition(":") for each in clipped(text, 2048).split(";"))
        given = {key.strip().upper(): value.strip() for key, _, value in pairs}
        return cls(
            **{
                field: next((given[key][:255] for key in keys if key in given), "")
                for field, keys in _KEYS.items()
            }
        )

    @property
    def name(self) -> str:
        """Return the make and model.

        The make is left out if the model begins with it or with its initials, as some makers' do.
        """
        words = re.findall(r"\w+", self.make.lower())
        own = {*words[:1], "".join(word[0] for word in words)}
        is_repeated = self.model.lower().partition(" ")[0] in own
        return self.model if is_repeated or not self.model else f"{self.make} {self.model}".strip()

    @property
    def hardware_id(self) -> str:
        """Return the hardware ID that Windows derives from the make and model.

        It is in lower case, and lacks the enumerator, such as USBPRINT, that an INF may put first.
        """
        if not self.make or not self.model:
            return ""
        name = self.make + self.model
        return f"{name[:_NAME_CHARACTERS].replace(' ', '_')}{_checksum(name.encode()):04x}".lower()

    @property
    def compatible_ids(self) -> list[str]:
        names = filter(None, (each.strip() for each in self.compatible.lower().split(",")))
        return [prefix + name.replace(" ", "_") for name in names for prefix in ("1284_cid_", "")]

    @property
    def language_names(self) -> set[str]:
        return {re.sub(r"\W", "", each) for each in self.languages.upper().split(",")} - {""}


def _checksum(data: bytes) -> int:
    """Return the CRC-16/ARC, copying the error in the last sixteen entries of Windows' table."""
    total = 0
    for byte in data:
        entry = index = (total ^ byte) & 0xFF
        for _ in range(8):
            entry = (entry >> 1) ^ (0xA001 if entry & 1 else 0)
        total = (total >> 8) ^ entry ^ (0x0200 if index >= 0xF0 else 0)
    return total
