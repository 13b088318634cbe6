"""The structures of a cabinet ([MS-CAB]), and a streaming reader of stored and MSZIP folders."""

import os
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import BinaryIO

from drivers.archives.errors import damaged
from drivers.archives.streams import read_exactly
from drivers.archives.text import Encodings

SIGNATURE = b"MSCF"
BLOCK_BYTES = 0x8000
MSZIP_MARK = b"CK"
NAME_IS_UTF8 = 0x80

# signature, size, offset of files, minor, major, folders, files, flags, set, index in set
HEADER = struct.Struct("<4s4xI4xI4xBBHHHHH")
FOLDER = struct.Struct("<IHH")  # offset of blocks, block count, compression
FILE = struct.Struct("<IIHHHH")  # size, offset in folder, folder, date, time, attributes
BLOCK = struct.Struct("<IHH")  # checksum, packed size, plain size
_RESERVE = struct.Struct("<HBB")
_HAS_PREVIOUS, _HAS_NEXT, _HAS_RESERVE = 1, 2, 4
FIRST_CONTINUED = 0xFFFD  # From this folder number on, a file lies partly in another cabinet.
_SIGNATURE_RESERVE = bytes.fromhex("1400000000001000")


class Compression(IntEnum):
    STORED = 0
    MSZIP = 1
    QUANTUM = 2
    LZX = 3


@dataclass(frozen=True, slots=True)
class CabinetEntry:
    """A file in a cabinet. `offset` counts from the start of its folder's uncompressed data."""

    name: str
    size: int
    offset: int
    folder: int
    date: int


@dataclass(frozen=True, slots=True)
class Folder:
    """A run of data blocks that are compressed as one stream. It is not a directory."""

    start: int
    blocks: int
    compression: Compression


@dataclass(frozen=True)
class CabinetIndex:
    """A cabinet's header and its tables of folders and files."""

    size: int
    folders: tuple[Folder, ...]
    entries: tuple[CabinetEntry, ...]
    block_reserve: int = 0
    is_part_of_set: bool = False
    previous: str = ""  # The file names of the cabinets before and after this one in a set.
    following: str = ""

    @property
    def needs_extractor(self) -> bool:
        """Return whether a folder uses Quantum or LZX, which only an external program reads."""
        return any(folder.compression > Compression.MSZIP for folder in self.folders)


def block_checksum(packed: bytes, plain_size: int) -> int:
    """Return a data block's checksum, which is the XOR of its 32-bit words.

    The words are folded in halves as one big integer, as a Python loop over them would be slow.
    """
    whole = len(packed) & ~3
    value = int.from_bytes(packed[:whole], "little")
    words = whole // 4
    while words > 1:
        words = (words + 1) // 2
        value = (value >> 32 * words) ^ (value & ((1 << 32 * words) - 1))
    return value ^ int.from_bytes(packed[whole:], "big") ^ len(packed) ^ (plain_size << 16)


def read_index(
    stream: BinaryIO, name: str, encodings: Encodings | None = None, start: int = 0
) -> CabinetIndex:
    """Return the index of the cabinet at `start`. Raise PackageError if the cabinet is damaged."""
    try:
        index = parse_index(stream, encodings, start)
    except (struct.error, ValueError) as error:
        raise damaged(name, "its cabinet header is not valid") from error
    if start + index.size > stream.seek(0, os.SEEK_END):
        raise damaged(name, f"it should hold {index.size:,} bytes")
    return index


def parse_index(
    stream: BinaryIO, encodings: Encodings | None = None, start: int = 0
) -> CabinetIndex:
    """Return a cabinet's index, without checking that the rest of the cabinet is there."""
    encodings = encodings or Encodings()
    stream.seek(start)
    signature, size, files_at, _, major, folder_count, file_count, flags, _, _ = HEADER.unpack(
        stream.read(HEADER.size)
    )
    if signature != SIGNATURE or major != 1 or not HEADER.size <= files_at <= size:
        raise ValueError
    folder_reserve = block_reserve = 0
    if flags & _HAS_RESERVE:
        header_reserve, folder_reserve, block_reserve = _RESERVE.unpack(stream.read(_RESERVE.size))
        stream.seek(header_reserve, os.SEEK_CUR)
    previous = _read_neighbour(stream, encodings) if flags & _HAS_PREVIOUS else ""
    following = _read_neighbour(stream, encodings) if flags & _HAS_NEXT else ""
    folders = []
    for _ in range(folder_count):
        at, blocks, method = FOLDER.unpack_from(stream.read(FOLDER.size + folder_reserve))
        folders.append(Folder(at, blocks, Compression(method & 0xF)))
    stream.seek(start + files_at)
    records = [(FILE.unpack(stream.read(FILE.size)), _read_name(stream)) for _ in range(file_count)]
    code_page = encodings.of_names(b"\n".join(raw for _, raw in records))
    entries = []
    for (length, offset, folder, date, _, attributes), raw in records:
        encoding = "utf-8" if attributes & NAME_IS_UTF8 else code_page
        entries.append(CabinetEntry(raw.decode(encoding, "replace"), length, offset, folder, date))
    in_set = bool(flags & (_HAS_PREVIOUS | _HAS_NEXT))
    if not in_set and any(entry.folder >= folder_count for entry in entries):
        raise ValueError
    return CabinetIndex(
        size, tuple(folders), tuple(entries), block_reserve, in_set, previous, following
    )


def _read_neighbour(stream: BinaryIO, encodings: Encodings) -> str:
    name, _disk = _read_name(stream), _read_name(stream)
    return name.decode(encodings.of_names(name), "replace")


def _read_name(stream: BinaryIO) -> bytes:
    data = stream.read(257)
    length = data.index(0)
    stream.seek(length + 1 - len(data), os.SEEK_CUR)
    return data[:length]


def read_folder(
    stream: BinaryIO, name: str, index: CabinetIndex, folder: Folder
) -> Iterator[bytes]:
    """Yield the uncompressed content of a stored or MSZIP folder, a block at a time."""
    stream.seek(folder.start)
    history = b""
    try:
        for _ in range(folder.blocks):
            header = stream.read(BLOCK.size + index.block_reserve)
            checksum, packed_size, plain_size = BLOCK.unpack_from(header)
            block = stream.read(packed_size)
            # Cabinet writers disagree on whether the checksum covers a block's reserved bytes, so
            # a block that has any is not checked.
            checkable = checksum and not index.block_reserve
            if checkable and checksum != block_checksum(block, plain_size):
                raise damaged(name, "a block's checksum is wrong")
            if folder.compression == Compression.MSZIP:
                inflater = zlib.decompressobj(-zlib.MAX_WBITS, zdict=history)
                block = inflater.decompress(block[len(MSZIP_MARK) :], BLOCK_BYTES + 1)
                history = (history + block)[-BLOCK_BYTES:]
            if len(block) != plain_size:
                raise damaged(name, "a block has the wrong size")
            yield block
    except (struct.error, zlib.error) as error:
        raise damaged(name, "a block cannot be read") from error


def signed_content(stream: BinaryIO) -> Iterator[bytes]:
    """Yield the bytes of a cabinet that a catalog hashes: all but the fields that signing fills."""
    end = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    header = stream.read(56)
    if header[36:44] == _SIGNATURE_RESERVE and header[30] & _HAS_RESERVE:
        yield header[:4] + header[8:34]
        end = min(int.from_bytes(header[44:48], "little") or end, end)
    else:
        yield header[:4] + header[8:]
    yield from read_exactly(stream, end - len(header))
