"""Writes cabinets in constant memory, and adds files to one without recompressing it."""

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import BinaryIO

import deflate

from drivers.archives import limits, paths
from drivers.archives.cabinet import (
    BLOCK,
    BLOCK_BYTES,
    FILE,
    FOLDER,
    HEADER,
    MSZIP_MARK,
    NAME_IS_UTF8,
    SIGNATURE,
    CabinetEntry,
    CabinetIndex,
    Compression,
    Folder,
    block_checksum,
)
from drivers.archives.errors import PackageError
from drivers.archives.streams import in_parallel

_LEVEL = 5  # The lowest level at which libdeflate compresses as well as zlib's default.
_BATCH_BYTES = 16 * BLOCK_BYTES
_ARCHIVE_ATTRIBUTE = 0x20


def write_cabinet(
    out: BinaryIO,
    files: Mapping[str, Path],
    date: datetime.date,
    compression: Compression = Compression.MSZIP,
) -> CabinetIndex:
    """Write a cabinet of one folder. The same arguments give the same bytes."""
    dos_date = (date.year - 1980) << 9 | date.month << 5 | date.day
    entries = _entries({name: path.stat().st_size for name, path in files.items()}, dos_date)
    total = sum(entry.size for entry in entries)
    check_capacity(len(entries), total)
    table = _file_table(entries)
    folder = Folder(HEADER.size + FOLDER.size + len(table), -(-total // BLOCK_BYTES), compression)
    out.seek(folder.start)
    out.writelines(in_parallel(partial(_pack, compression=compression), _batches(files.values())))
    index = CabinetIndex(out.tell(), (folder,), tuple(entries))
    out.seek(0)
    out.write(_header(index.size, index.folders, len(entries)) + table)
    return index


class Prepender:
    """Makes the bytes that turn a one-folder cabinet's blocks into a cabinet with more files.

    Blocks do not refer to their position, so `head(files)` followed by the cabinet from
    `blocks_start` on is a valid cabinet of two folders.
    """

    def __init__(self, index: CabinetIndex) -> None:
        (self._folder,) = index.folders
        self._count = len(index.entries)
        self._date = index.entries[0].date
        self._table = _file_table(replace(entry, folder=1) for entry in index.entries)
        self.blocks_start = self._folder.start
        self.blocks_size = index.size - self._folder.start

    def head(self, files: Mapping[str, bytes]) -> bytes:
        """Return the new header, the file table and a first folder that holds `files`."""
        check_capacity(len(files) + self._count, 0)
        entries = _entries({name: len(data) for name, data in files.items()}, self._date)
        table = _file_table(entries) + self._table
        content = b"".join(files.values())
        blocks = _pack(content, Compression.STORED)
        start = HEADER.size + 2 * FOLDER.size + len(table)
        folders = (
            Folder(start, -(-len(content) // BLOCK_BYTES), Compression.STORED),
            replace(self._folder, start=start + len(blocks)),
        )
        size = start + len(blocks) + self.blocks_size
        return _header(size, folders, len(files) + self._count) + table + blocks


def check_capacity(file_count: int, size: int) -> None:
    """Raise PackageError if one cabinet folder cannot hold this many files or bytes."""
    if file_count > limits.CABINET_FILES or size > limits.CABINET_FOLDER_BYTES:
        raise _too_large()


def _too_large() -> PackageError:
    return PackageError(
        f"The driver exceeds the cabinet format's limit of {limits.CABINET_FILES:,} files or "
        "2 GiB. Turn off “Include the whole folder” if it is on, or use a smaller driver."
    )


def _entries(sizes: Mapping[str, int], dos_date: int) -> list[CabinetEntry]:
    entries = []
    offset = 0
    for name, size in sizes.items():
        _check_name(name)
        entries.append(CabinetEntry(name.replace("/", "\\"), size, offset, 0, dos_date))
        offset += size
    return entries


@lru_cache(maxsize=8)  # Every driver download adds the same two names, of the DAT and the BIN.
def _check_name(name: str) -> None:
    if not paths.fits_in_cabinet(paths.clean_member_name(name)):
        raise PackageError(f"Windows cannot unpack a file named {name!r}. Rename or remove it.")


def _file_table(entries: Iterable[CabinetEntry]) -> bytes:
    table = bytearray()
    for entry in entries:
        attributes = _ARCHIVE_ATTRIBUTE | (0 if entry.name.isascii() else NAME_IS_UTF8)
        table += FILE.pack(entry.size, entry.offset, entry.folder, entry.date, 0, attributes)
        table += entry.name.encode() + b"\0"
    return bytes(table)


def _header(size: int, folders: Sequence[Folder], file_count: int) -> bytes:
    if size > limits.CABINET_BYTES:
        raise _too_large()
    files_at = HEADER.size + len(folders) * FOLDER.size
    header = HEADER.pack(SIGNATURE, size, files_at, 3, 1, len(folders), file_count, 0, 0, 0)
    return header + b"".join(FOLDER.pack(f.start, f.blocks, f.compression) for f in folders)


def _batches(files: Iterable[Path]) -> Iterator[memoryview]:
    """Yield the files' bytes end to end, in batches that are cut at block boundaries."""
    batch = memoryview(bytearray(_BATCH_BYTES))
    filled = 0
    for path in files:
        with path.open("rb", buffering=0) as stream:
            while count := stream.readinto(batch[filled:]):
                filled += count
                if filled == _BATCH_BYTES:
                    yield batch
                    batch = memoryview(bytearray(_BATCH_BYTES))
                    filled = 0
    yield batch[:filled]


def _pack(data: bytes | memoryview, compression: Compression) -> bytes:
    """Return the data as cabinet blocks, each with its header."""
    blocks = []
    for at in range(0, len(data), BLOCK_BYTES):
        plain = data[at : at + BLOCK_BYTES]
        packed = _mszip(plain) if compression == Compression.MSZIP else bytes(plain)
        blocks += [BLOCK.pack(block_checksum(packed, len(plain)), len(packed), len(plain)), packed]
    return b"".join(blocks)


def _mszip(plain: bytes | memoryview) -> bytes:
    packed = bytes(deflate.deflate_compress(plain, _LEVEL))
    if len(packed) > len(plain):
        # [MS-MCI] allows a block 12 bytes of growth. One stored deflate block adds 5.
        length = len(plain)
        packed = b"\x01" + (length | (length ^ 0xFFFF) << 16).to_bytes(4, "little") + plain
    return MSZIP_MARK + packed
