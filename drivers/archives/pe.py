"""Reads the headers of Windows programs and DLLs (PE files): processor and signed bytes."""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from drivers.archives.streams import read_exactly
from drivers.archives.windows import Architecture

_MACHINES = {
    0x014C: Architecture.X86,
    0x8664: Architecture.AMD64,
    0x01C0: Architecture.ARM,
    0x01C4: Architecture.ARM,
    0xAA64: Architecture.ARM64,
    0x0200: Architecture.IA64,
}
_PE32_PLUS = 0x20B
_RESOURCES, _CERTIFICATES, _DOT_NET = 2, 4, 14
_OPTIONAL_HEADER_AT = 24
_SECTION = struct.Struct("<8xI4xII16x")  # A section's size in memory and on disk, and its offset.
_HEADER_BYTES = _OPTIONAL_HEADER_AT + 240


@dataclass(frozen=True)
class Program:
    architecture: Architecture | None
    runs_anywhere: bool  # A resource-only or .NET file loads whatever processor its header names.
    checksum_at: int
    certificate_entry_at: int
    certificates_at: int
    certificates_size: int


def program_at(location: Path) -> Program | None:
    with location.open("rb") as stream:
        return read_program(stream)


def read_program(stream: BinaryIO) -> Program | None:
    """Return what a PE file's headers say, or None if the stream is not a PE file."""
    stream.seek(0)
    stub = stream.read(64)
    if len(stub) < 64 or not stub.startswith(b"MZ"):
        return None
    header_at = int.from_bytes(stub[60:], "little")
    stream.seek(header_at)
    header = stream.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
    if not header.startswith(b"PE\0\0"):
        return None
    (machine,) = struct.unpack_from("<H", header, 4)
    magic, code_size, entry_point = struct.unpack_from("<H2xI8xI", header, _OPTIONAL_HEADER_AT)
    directories_at = _OPTIONAL_HEADER_AT + (112 if magic == _PE32_PLUS else 96)
    entries = struct.unpack_from("<32I", header, directories_at)
    directories, sizes = entries[::2], entries[1::2]
    only_resources = bool(directories[_RESOURCES]) and not code_size and not entry_point
    return Program(
        architecture=_MACHINES.get(machine),
        runs_anywhere=only_resources or bool(directories[_DOT_NET]),
        checksum_at=header_at + _OPTIONAL_HEADER_AT + 64,
        certificate_entry_at=header_at + directories_at + 8 * _CERTIFICATES,
        certificates_at=directories[_CERTIFICATES],
        certificates_size=sizes[_CERTIFICATES],
    )


def is_cut_off(location: Path) -> bool:
    """Return whether the file is a program that ends before its own headers say it does."""
    size = location.stat().st_size
    with location.open("rb") as stream:
        stub = stream.read(64)
        header_at = int.from_bytes(stub[60:], "little")
        # A program for DOS has its relocations where one for Windows points to its header.
        points_to_header = stub.startswith(b"MZ") and stub[24:26] in (b"\x40\0", b"\0\0", b"")
        if points_to_header and b"\0" in stub and size < max(header_at + _OPTIONAL_HEADER_AT, 64):
            return True
        if not (program := read_program(stream)):
            return False
        stream.seek(header_at)
        count, optional_size = struct.unpack("<6xH12xH2x", stream.read(24).ljust(24, b"\0"))
        stream.seek(table_at := header_at + _OPTIONAL_HEADER_AT + optional_size)
        table = stream.read(count * _SECTION.size)
    if size < table_at + count * _SECTION.size:
        return True
    # Some tools remove a signature and leave its entry, so a file may end where it would begin.
    if program.certificates_at < size < program.certificates_at + program.certificates_size:
        return True
    # Some linkers leave out the padding of the last section.
    sections = _SECTION.iter_unpack(table)
    return any(size < at + padded and size != at + used for used, padded, at in sections if padded)


def signed_content(stream: BinaryIO, program: Program) -> Iterator[bytes]:
    """Yield what Authenticode hashes: all but the checksum and signature, padded to 8 bytes."""
    size = stream.seek(0, os.SEEK_END)
    end = min(program.certificates_at or size, size)
    for start, stop in (
        (0, program.checksum_at),
        (program.checksum_at + 4, program.certificate_entry_at),
        (program.certificate_entry_at + 8, end),
    ):
        stream.seek(start)
        yield from read_exactly(stream, min(stop, size) - start)
    yield bytes(-end % 8)
