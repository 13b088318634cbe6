"""A printer's registry values: [MS-WPRN] 2.2.3."""

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from printers.protocol.errors import FormatError

DRIVER_KEY = "PrinterDriverData"
_KEY_CHARACTERS, _NAME_CHARACTERS = 255, 16_383  # The registry's own limits.
_PROGRAM_TYPES = (
    "application|appref-ms|appx|ax|bat|chm|cmd|cpl|dll|drv|exe|hta|inf|jar|js|jse|lnk|msc|msi|"
    "msix|msp|ocx|pif|ps1|psm1|py|reg|scf|scr|sct|sys|url|vb|vbe|vbs|ws|wsc|wsf|wsh|xll"
)
# A program's name, or a path. Windows adds ".dll" to a path that has no ending.
_LOADABLE = re.compile(
    rf"\.({_PROGRAM_TYPES}|com)\b(?![.-]\w)|\b[a-z]:[\\/]|%\w+%[\\/]|\.\.[\\/]|file:"
    r"|(^|\s)\\|\\.*\\|(?<![:\w])//",
    re.IGNORECASE,
)
# A host's name may end in ".com", and is no program.
_HOST = re.compile(r"(https?://|\w@|(^|\s)[\w-]+\.)[\w.-]+\.com(?![\w.\\])", re.IGNORECASE)


class RegistryType(IntEnum):
    REG_NONE = 0
    REG_SZ = 1
    REG_EXPAND_SZ = 2
    REG_BINARY = 3
    REG_DWORD = 4
    REG_DWORD_BIG_ENDIAN = 5
    REG_LINK = 6
    REG_MULTI_SZ = 7
    REG_RESOURCE_LIST = 8
    REG_QWORD = 11


_STRINGS = {RegistryType.REG_SZ, RegistryType.REG_EXPAND_SZ, RegistryType.REG_LINK}
_NUMBERS: dict[RegistryType, tuple[int, Literal["little", "big"]]] = {
    RegistryType.REG_DWORD: (4, "little"),
    RegistryType.REG_DWORD_BIG_ENDIAN: (4, "big"),
    RegistryType.REG_QWORD: (8, "little"),
}


@dataclass(frozen=True)
class PrinterValue:
    key: str
    name: str
    type: RegistryType
    data: bytes

    @property
    def can_run_code(self) -> bool:
        """Return whether this value could make a PC load a program.

        The spooler copies and loads what a CopyFiles key names, and a driver may load any path.
        """
        if "copyfiles" in (part.strip().lower() for part in re.split(r"[\\/]", self.key)):
            return True
        # Check every type, as a driver may keep a path as binary data, in ANSI or UTF-16.
        text = re.sub(rb"\0{2,}", b" ", self.data).replace(b"\0", b"").decode("latin-1")
        return any(_LOADABLE.search(_HOST.sub(" ", each)) for each in (text, self.name))

    @property
    def text(self) -> str:
        """Return the data as a person would type it."""
        if self.type in _STRINGS or self.type == RegistryType.REG_MULTI_SZ:
            return self.data.decode("utf-16-le", "replace").rstrip("\0").replace("\0", "\n")
        if self.type in _NUMBERS and len(self.data) == _NUMBERS[self.type][0]:
            return str(int.from_bytes(self.data, _NUMBERS[self.type][1]))
        return self.data.hex(" ")


def registry_type(number: int) -> RegistryType:
    try:
        return RegistryType(number)
    except ValueError:
        raise FormatError(f"Registry type {number} cannot go into a driver download.") from None


def check_place(key: str, name: str) -> None:
    """Raise FormatError unless the key and value name are valid below a printer's registry key."""
    if not all(0 < len(part) <= _KEY_CHARACTERS for part in key.split("\\")):
        raise FormatError(
            f"Enter a key like {DRIVER_KEY} or {DRIVER_KEY}\\Sub, with no empty part."
        )
    if key.upper().startswith(("HKEY_", "HKLM\\", "HKCU\\")):
        raise FormatError(f"Enter only the part below the printer's own key, such as {DRIVER_KEY}.")
    if "\0" in key + name or len(name) > _NAME_CHARACTERS:
        raise FormatError("This name is too long for the registry, or has a null character.")


def terminated(text: str) -> bytes:
    """Encode text as UTF-16 with a terminating NUL."""
    return f"{text}\0".encode("utf-16-le", "surrogatepass")


def read_terminated(data: bytes) -> str:
    text, terminator, _ = data.decode("utf-16-le", "replace").partition("\0")
    if not terminator:
        raise FormatError("A string has no terminating NUL.")
    return text


def data_from_text(kind: RegistryType, text: str) -> bytes:
    """Return the registry data for what a person typed. Raise FormatError if it does not fit."""
    if kind in _STRINGS:
        return terminated(text)  # [MS-WPRN] 2.2.1 terminates every string, so a link too.
    if kind == RegistryType.REG_MULTI_SZ:
        # An empty string would end the list early.
        return terminated("\0".join(filter(None, re.split(r"[\r\n]", text))) + "\0")
    if kind in _NUMBERS:
        size, order = _NUMBERS[kind]
        try:
            return int(text, 16 if "x" in text.lower() else 10).to_bytes(size, order)
        except (ValueError, OverflowError):
            raise FormatError(
                f"A {kind.name} is a whole number from 0 to {256**size - 1}, or hex like 0x1F."
            ) from None
    try:
        return bytes.fromhex(text.replace(",", " "))
    except ValueError:
        raise FormatError(f"A {kind.name} is pairs of hex digits, like 01 ff 3a.") from None
