"""Recognises the kind of an archive or installer from its first bytes."""

from enum import Enum, auto
from pathlib import Path

from drivers.archives import cabinet, msi


class Kind(Enum):
    ZIP = auto()
    CABINET = auto()
    SEVEN_ZIP = auto()
    RAR = auto()
    TAR = auto()
    PROGRAM = auto()
    MSI = auto()
    INNO_SETUP = auto()
    NSIS = auto()
    INSTALL_SHIELD = auto()


SEVEN_ZIP_SIGNATURE = b"7z\xbc\xaf\x27\x1c"
RAR_SIGNATURE = b"Rar!\x1a\x07"

_SIGNATURES = {
    b"PK\x03\x04": Kind.ZIP,
    b"PK\x05\x06": Kind.ZIP,
    b"PK\x07\x08": Kind.ZIP,
    b"PK00PK": Kind.ZIP,
    cabinet.SIGNATURE: Kind.CABINET,
    SEVEN_ZIP_SIGNATURE: Kind.SEVEN_ZIP,
    RAR_SIGNATURE: Kind.RAR,
    b"\x1f\x8b\x08": Kind.TAR,
    b"BZh": Kind.TAR,
    b"\xfd7zXZ\0": Kind.TAR,
    b"ISc(": Kind.INSTALL_SHIELD,
    b"MZ": Kind.PROGRAM,
}


def identify(location: Path) -> Kind | None:
    with location.open("rb") as stream:
        start = stream.read(512)
        if msi.is_package(stream):
            return Kind.MSI
    if start[257:263] in (b"ustar\0", b"ustar "):
        return Kind.TAR
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)
