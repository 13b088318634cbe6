"""The Windows version and processor in a driver request: [MS-WPRN] 2.2.2, 2.2.4, Appendix A."""

import re
from dataclasses import dataclass
from typing import Self

from drivers.archives.windows import WINDOWS_NAMES, Architecture, WindowsVersion, versions_on
from printers.protocol.errors import FormatError

_QUERY = re.compile(r"createexe&0*([0-9]{1,10})", re.IGNORECASE | re.ASCII)
_WINDOWS_9X, _WINDOWS_NT = 1, 2
# According to the specification of 2017, Windows 10 sends version 6.2, as Windows 8 does.
_MAY_ALSO_BE = {WindowsVersion(6, 2): WindowsVersion(10, 0)}
_ARCHITECTURES = {
    0: Architecture.X86,
    5: Architecture.ARM,
    6: Architecture.IA64,
    9: Architecture.AMD64,
    12: Architecture.ARM64,  # Assumed: the specification has no code, and this is Win32's.
}
# These processors are valid up to Windows XP, but an INF cannot offer a driver for them.
_RETIRED = {1: "MIPS", 2: "Alpha", 3: "PowerPC"}


def versions_served(version: WindowsVersion) -> list[str]:
    """Return the Windows versions whose driver a PC may get if it reports this version."""
    return [str(each) for each in (version, _MAY_ALSO_BE.get(version)) if each]


@dataclass(frozen=True, slots=True)
class Client:
    version: WindowsVersion
    architecture: Architecture

    def __post_init__(self) -> None:
        if self.version not in WINDOWS_NAMES:
            raise FormatError(f"Windows version {self.version} is not supported.")
        possible_versions = {self.version, _MAY_ALSO_BE.get(self.version)}
        if possible_versions.isdisjoint(versions_on(self.architecture)):
            raise FormatError(
                f"Windows {WINDOWS_NAMES[self.version]} does not run on "
                f"{self.architecture.short_label}."
            )

    def __str__(self) -> str:
        name = WINDOWS_NAMES[self.version].replace(" and ", " or ")
        return f"Windows {name} on {self.architecture.short_label}"

    @classmethod
    def from_query(cls, query: str) -> Self:
        """Parse the query string of a driver request, such as "createexe&167772681"."""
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
        """Parse the form that commands take, such as "10.0/amd64"."""
        found = re.fullmatch(r"([0-9]{1,3})\.([0-9]{1,3})/(\w+)", text.lower())
        if not found or found[3] not in tuple(Architecture):
            raise FormatError(
                f"{text!r} is not a Windows version and processor, like 10.0/amd64 for x64. "
                f"The processors are {', '.join(Architecture)}."
            )
        return cls(WindowsVersion(int(found[1]), int(found[2])), Architecture(found[3]))

    @property
    def versions_served(self) -> list[str]:
        """Return the Windows versions whose driver this client may get, its own version first."""
        return versions_served(self.version)

    @property
    def query(self) -> str:
        code = next(code for code, each in _ARCHITECTURES.items() if each == self.architecture)
        return f"createexe&{int.from_bytes(bytes([*self.version, _WINDOWS_NT, code]), 'big')}"
