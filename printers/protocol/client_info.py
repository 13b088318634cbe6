"""Who is asking for a driver: [MS-WPRN] 2.2.2, 2.2.4 and Appendix A."""

import re
from dataclasses import dataclass
from typing import Self

from drivers.formats.windows import WINDOWS_NAMES, Architecture, WindowsVersion, versions_on
from printers.protocol.errors import FormatError

_QUERY = re.compile(r"createexe&0*([0-9]{1,10})", re.IGNORECASE | re.ASCII)
_WINDOWS_9X, _WINDOWS_NT = 1, 2
# The 2017 text has Windows 10 send 6.2, as Windows 8 does.
_MAY_ALSO_BE = {WindowsVersion(6, 2): WindowsVersion(10, 0)}
_ARCHITECTURES = {
    0: Architecture.X86,
    5: Architecture.ARM,
    6: Architecture.IA64,
    9: Architecture.AMD64,
    12: Architecture.ARM64,  # Assumed: the specification has no code, and this is Win32's.
}
# Valid up to Windows XP, but an INF has no decoration with which to offer them a driver.
_RETIRED = {1: "MIPS", 2: "Alpha", 3: "PowerPC"}


def versions_served(version: WindowsVersion) -> list[str]:
    return [str(each) for each in (version, _MAY_ALSO_BE.get(version)) if each]


@dataclass(frozen=True, slots=True)
class Client:
    version: WindowsVersion
    architecture: Architecture

    def __post_init__(self) -> None:
        if self.version not in WINDOWS_NAMES:
            raise FormatError(f"Windows version {self.version} is not supported.")
        if {self.version, _MAY_ALSO_BE.get(self.version)}.isdisjoint(
            versions_on(self.architecture)
        ):
            raise FormatError(f"Windows {self.version} does not run on {self.architecture}.")

    def __str__(self) -> str:
        return f"Windows {WINDOWS_NAMES[self.version]} on {self.architecture}"

    @classmethod
    def from_query(cls, query: str) -> Self:
        found = _QUERY.fullmatch(query)
        if not found or int(found[1]) >> 32:
            raise FormatError("The query must be createexe& and a 32-bit decimal ClientInfo.")
        major, minor, platform, code = int(found[1]).to_bytes(4, "big")
        if platform == _WINDOWS_9X:
            if major >= 6:
                raise FormatError(f"Client platform 1 is not valid on Windows {major}.{minor}.")
            code = 0
        if code not in _ARCHITECTURES:
            raise FormatError(
                f"Processor architecture {_RETIRED.get(code, code)} is not supported."
            )
        return cls(WindowsVersion(major, minor), _ARCHITECTURES[code])

    @classmethod
    def from_text(cls, text: str) -> Self:
        found = re.fullmatch(r"([0-9]{1,3})\.([0-9]{1,3})/(\w+)", text.lower())
        if not found or found[3] not in tuple(Architecture):
            raise FormatError(
                f"{text!r} is not a client like 10.0/amd64. "
                f"The architectures are {', '.join(Architecture)}."
            )
        return cls(WindowsVersion(int(found[1]), int(found[2])), Architecture(found[3]))

    @property
    def versions_served(self) -> list[str]:
        """The Windows versions whose package this client may get, its own first."""
        return versions_served(self.version)

    @property
    def query(self) -> str:
        code = next(code for code, each in _ARCHITECTURES.items() if each == self.architecture)
        return f"createexe&{int.from_bytes(bytes([*self.version, _WINDOWS_NT, code]), 'big')}"
