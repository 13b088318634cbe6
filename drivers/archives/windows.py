"""The Windows versions and processors that clients can name."""

from enum import StrEnum
from typing import NamedTuple


class Architecture(StrEnum):
    """A processor, under the name that INF files use for it."""

    X86 = "x86"
    AMD64 = "amd64"
    ARM = "arm"
    ARM64 = "arm64"
    IA64 = "ia64"

    @property
    def label(self) -> str:
        return _ARCHITECTURE_LABELS[self]

    @property
    def short_label(self) -> str:
        """Return the processor's name for use in a sentence, such as "x64"."""
        return {Architecture.X86: "x86", Architecture.AMD64: "x64"}.get(self, self.label)


class WindowsVersion(NamedTuple):
    major: int
    minor: int

    def __str__(self) -> str:
        return f"{self.major}.{self.minor}"


WINDOWS_NAMES = {
    WindowsVersion(5, 0): "2000",
    WindowsVersion(5, 1): "XP",
    WindowsVersion(5, 2): "Server 2003",
    WindowsVersion(6, 0): "Vista",
    WindowsVersion(6, 1): "7",
    WindowsVersion(6, 2): "8",
    WindowsVersion(6, 3): "8.1",
    WindowsVersion(10, 0): "10 and 11",
}
NEWEST_WINDOWS = max(WINDOWS_NAMES)

_ARCHITECTURE_LABELS = {
    Architecture.X86: "32-bit (x86)",
    Architecture.AMD64: "64-bit (x64)",
    Architecture.ARM: "ARM",
    Architecture.ARM64: "ARM64",
    Architecture.IA64: "Itanium",
}

# The first Windows version for each processor, from [MS-WPRN] Appendix A <5>. ARM64 is newer than
# the specification.
_FIRST_VERSION = {
    Architecture.AMD64: WindowsVersion(5, 1),
    Architecture.ARM: WindowsVersion(6, 2),
    Architecture.ARM64: WindowsVersion(10, 0),
}


def versions_on(architecture: Architecture) -> list[WindowsVersion]:
    """Return the Windows versions that run on this processor, the oldest first."""
    first = _FIRST_VERSION.get(architecture, min(WINDOWS_NAMES))
    return [version for version in WINDOWS_NAMES if version >= first]


def describe_versions(versions: list[str]) -> str:
    """Return Windows version numbers as names.

    ["6.1", "10.0"] gives "Windows 7, 10 and 11". Three or more versions in a row that end with the
    newest give a range, such as "Windows XP to 11".
    """
    names = [name for version, name in WINDOWS_NAMES.items() if str(version) in versions]
    if len(names) > 2 and names == list(WINDOWS_NAMES.values())[-len(names) :]:
        return f"Windows {names[0]} to {names[-1].split()[-1]}"
    return f"Windows {', '.join(names)}" if names else "no version of Windows"
