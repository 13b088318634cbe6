"""The table of which driver download each Windows version and processor gets."""

from collections.abc import Iterable
from typing import NamedTuple

from drivers.archives.windows import WINDOWS_NAMES, Architecture, WindowsVersion
from printers.models import WebPnp
from printers.protocol.windows.client_info import versions_served

_ALWAYS_SHOWN = (Architecture.AMD64, Architecture.X86, Architecture.ARM64)


class Coverage(NamedTuple):
    architectures: list[Architecture]
    rows: list[tuple[str, list[WebPnp | None]]]


def coverage(packages: Iterable[WebPnp]) -> Coverage:
    served = {(each.architecture, version): each for each in packages for version in each.windows}
    shown = list(dict.fromkeys([*_ALWAYS_SHOWN, *(Architecture(name) for name, _ in served)]))

    def package_for(architecture: Architecture, version: WindowsVersion) -> WebPnp | None:
        found = (served.get((architecture, each)) for each in versions_served(version))
        return next(filter(None, found), None)

    rows = [
        (name, [package_for(architecture, version) for architecture in shown])
        for version, name in reversed(WINDOWS_NAMES.items())
    ]
    return Coverage(shown, rows)
