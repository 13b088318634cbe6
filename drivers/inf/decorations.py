"""Chooses the models section of an INF that a given Windows reads.

A decoration is a suffix of the section's name, such as NTamd64.10.0, which says whom it is for.
"""

import re
from dataclasses import dataclass

from drivers.archives.windows import Architecture, WindowsVersion

_DECORATION = re.compile(r"nt(x86|amd64|ia64|arm64|arm)?((?:\.[0-9a-fx]{0,10}){0,5})")
_WORKSTATION, _DOMAIN_CONTROLLER, _SERVER = 1, 2, 3
_WINDOWS_2000 = WindowsVersion(5, 0)
_NEWEST_BUILD = 2**40


@dataclass(frozen=True)
class Decoration:
    """A parsed suffix: NT[architecture][.major[.minor[.product type[.suite mask[.build]]]]]"""

    suffix: str
    architecture: Architecture | None
    version: WindowsVersion
    product_type: int
    suite_mask: int
    build: int

    @classmethod
    def parse(cls, suffix: str) -> "Decoration | None":
        found = _DECORATION.fullmatch(suffix.lower())
        if not found:
            return None
        parts = [*found[2].split(".")[1:], *[""] * 5][:5]
        try:
            major, minor, product_type, suite_mask, build = map(_number, parts)
        except ValueError:
            return None
        architecture = Architecture(found[1]) if found[1] else None
        version = WindowsVersion(major, minor)
        return cls(suffix, architecture, version, product_type, suite_mask, build)


def _number(part: str) -> int:
    return int(part or "0", 16 if part.startswith("0x") else 10)


def newest_section(
    base: str, decorations: list[Decoration], architecture: Architecture, version: WindowsVersion
) -> str | None:
    """Return the section that the latest desktop build of this Windows version reads."""
    usable = _usable(decorations, architecture, version)
    return _section(base, usable, architecture, version, _WORKSTATION, _NEWEST_BUILD)


def possible_sections(
    base: str, decorations: list[Decoration], architecture: Architecture, version: WindowsVersion
) -> list[str]:
    """Return every section that some PC with this Windows version reads.

    A driver request names neither the PC's build nor its edition, so all have to be allowed for.
    """
    usable = _usable(decorations, architecture, version)
    sections = [
        _section(base, usable, architecture, version, product_type, 0)
        for product_type in (_WORKSTATION, _SERVER, _DOMAIN_CONTROLLER)
    ]
    sections += [
        f"{base}.{each.suffix}"
        for each in usable
        if each.suite_mask or (each.build and each.version == version)
    ]
    return [section for section in dict.fromkeys(sections) if section]


def _usable(
    decorations: list[Decoration], architecture: Architecture, version: WindowsVersion
) -> list[Decoration]:
    if version == _WINDOWS_2000:  # Windows 2000 ignores decorations.
        return []
    return [
        each
        for each in decorations
        if (each.architecture or Architecture.X86) == architecture and each.version <= version
    ]


def _section(
    base: str,
    usable: list[Decoration],
    architecture: Architecture,
    version: WindowsVersion,
    product_type: int,
    build: int,
) -> str | None:
    """Return the section whose decoration fits best. Only x86 falls back to the plain section."""
    applying = [
        each
        for each in usable
        if each.product_type in (0, product_type)
        and not each.suite_mask
        and (each.version < version or each.build <= build)
    ]
    if not applying:
        return base if architecture == Architecture.X86 else None
    best = max(
        applying,
        key=lambda each: (each.version, each.build, each.product_type, bool(each.architecture)),
    )
    return f"{base}.{best.suffix}"
