"""Recognises an archive or installer by its content, also inside a self-extracting program."""

import re
import zipfile
import zlib
from collections.abc import Iterator
from enum import Enum, auto
from itertools import islice
from pathlib import Path
from typing import BinaryIO

from drivers.archives import cabinet, msi, zip_file
from drivers.archives.errors import CannotOpenError, PackageError, PlainProgramError
from drivers.archives.streams import file_chunks


class FileKind(Enum):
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
    b"PK\x03\x04": FileKind.ZIP,
    b"PK\x05\x06": FileKind.ZIP,
    b"PK\x07\x08": FileKind.ZIP,
    b"PK00PK": FileKind.ZIP,
    cabinet.SIGNATURE: FileKind.CABINET,
    SEVEN_ZIP_SIGNATURE: FileKind.SEVEN_ZIP,
    RAR_SIGNATURE: FileKind.RAR,
    b"\x1f\x8b\x08": FileKind.TAR,
    b"BZh": FileKind.TAR,
    b"\xfd7zXZ\0": FileKind.TAR,
    b"ISc(": FileKind.INSTALL_SHIELD,
    b"MZ": FileKind.PROGRAM,
}


def identify(location: Path) -> FileKind | None:
    with location.open("rb") as stream:
        start = stream.read(512)
        if msi.is_package(stream):
            return FileKind.MSI
    if start[257:263] in (b"ustar\0", b"ustar "):
        return FileKind.TAR
    return next((kind for mark, kind in _SIGNATURES.items() if start.startswith(mark)), None)


_CABINET_START = cabinet.SIGNATURE + bytes(4)
_INSTALLERS = {
    b"Inno Setup": "an Inno Setup installer that is cut off, or too old to be opened",
    b"NullsoftInst": "an NSIS installer that is cut off",
    b"InstallShield": "an InstallShield launcher, which WPRN cannot open",
}
# These signatures show that a program is an installer, and does not merely mention one.
_INNO_SETUP, _NSIS = b"Inno Setup Setup Data (", b"\xef\xbe\xad\xdeNullsoftInst"
_NSIS_ALIGNMENT = 512
_MARKS = [
    *(_CABINET_START, SEVEN_ZIP_SIGNATURE, RAR_SIGNATURE, msi.SIGNATURE, _INNO_SETUP, _NSIS),
    *_INSTALLERS,
]
_MARK = re.compile(b"|".join(map(re.escape, _MARKS)))
_OVERLAP = max(map(len, _MARKS))
_MOST_MARKS = 1000


def find_archive(location: Path, name: str, *, installers: bool = True) -> tuple[FileKind, int]:
    """Return the kind of archive in a program, and the offset from which to read it."""
    zip_start = _zip_start(location)
    description = ""
    cabinets: dict[int, int] = {}
    covered = 0
    with location.open("rb") as stream:
        for at, mark in islice(_find_marks(location), _MOST_MARKS):
            if zip_start is not None and at >= zip_start:
                break
            if at < covered:
                continue
            stream.seek(at)
            # The unpacking code holds these signatures too, so each is checked further.
            if mark == SEVEN_ZIP_SIGNATURE and _is_7z(stream.read(32)):
                return FileKind.SEVEN_ZIP, at
            if mark == RAR_SIGNATURE and _is_rar(stream.read(64)):
                return FileKind.RAR, at
            if installers and (kind := _installer_at(stream, at, mark)):
                return kind, at if kind is FileKind.MSI else 0
            if mark == _CABINET_START and (size := _cabinet_size(stream, at)):
                cabinets[at] = size
                covered = at + size
            description = _INSTALLERS.get(mark, description)
    if zip_start is not None and zip_start >= covered:
        return FileKind.ZIP, 0  # A zip is read from its end, whatever comes before.
    if cabinets:
        return FileKind.CABINET, max(cabinets, key=cabinets.__getitem__)
    plain = "a program with no archive that can be opened, or it is cut off"
    error_class = CannotOpenError if description else PlainProgramError
    raise error_class(
        f"{name} is {description or plain}. Look for the vendor's plain INF or zip download, or "
        "unpack it on a Windows PC and zip the folder that holds the INF."
    )


def embedded_packages(location: Path) -> list[int]:
    """Return the offsets of the MSIs in a program, which may carry one for each processor."""
    marks = islice(_find_marks(location), _MOST_MARKS)
    with location.open("rb") as stream:
        return [at for at, mark in marks if mark == msi.SIGNATURE and msi.is_package(stream, at)]


def _installer_at(stream: BinaryIO, at: int, mark: bytes) -> FileKind | None:
    if mark == _NSIS and at % _NSIS_ALIGNMENT == 4:
        return FileKind.NSIS
    if mark == msi.SIGNATURE and msi.is_package(stream, at):
        return FileKind.MSI
    return FileKind.INNO_SETUP if mark == _INNO_SETUP else None


def _find_marks(location: Path) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and bytes of each signature in the file, even one that spans two chunks."""
    window = b""
    window_at = 0
    for chunk in file_chunks(location):
        tail = window[-_OVERLAP:]
        window_at += len(window) - len(tail)
        window = tail + chunk
        for found in _MARK.finditer(window):
            if found.end() > len(tail):
                yield window_at + found.start(), found[0]


def _zip_start(location: Path) -> int | None:
    try:
        with zipfile.ZipFile(location) as archive:
            return min(member.header_offset for member in archive.infolist())
    except (*zip_file.READ_ERRORS, OSError):
        return None


def _is_7z(header: bytes) -> bool:
    return len(header) == 32 and zlib.crc32(header[12:]) == int.from_bytes(header[8:12], "little")


def _is_rar(header: bytes) -> bool:
    if header[6:7] == b"\0":  # RAR 4: the main header's type follows its checksum.
        return header[9:10] == b"\x73"
    size = int.from_bytes(header[12:13])
    return header[6:8] == b"\1\0" and (
        zlib.crc32(header[12 : 13 + size]) == int.from_bytes(header[8:12], "little")
    )


def _cabinet_size(stream: BinaryIO, at: int) -> int:
    try:
        return cabinet.read_index(stream, "", start=at).size
    except PackageError:
        return 0
