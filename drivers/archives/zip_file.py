"""Unpacks zip archives, including Deflate64 and file names in a local code page."""

import bz2
import copy
import lzma
import stat
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

import deflate
import inflate64

from drivers.archives import text
from drivers.archives.errors import CannotOpenError, damaged, encrypted, link_refused
from drivers.archives.streams import read_chunks
from drivers.archives.tree import Tree

_ENCRYPTED, _UTF8_NAME = 0x1, 0x800
_DEFLATE64 = 9
_UNICODE_PATH_FIELD = 0x7075
# The LZMA and Deflate64 decoders have no limit on their output, so they get small inputs.
_SMALL_READ = 1024

READ_ERRORS = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    struct.error,
    EOFError,
    ValueError,
    OverflowError,
    NotImplementedError,
)


def extract(location: Path, name: str, tree: Tree) -> None:
    try:
        with zipfile.ZipFile(location) as archive:
            members = archive.infolist()
            tree.scratch.check_room(len(members), sum(member.file_size for member in members))
            contents = []
            for member, path in zip(members, _names(members, tree.encodings), strict=True):
                if member.flag_bits & _ENCRYPTED:
                    raise encrypted(name)
                if stat.S_ISLNK(member.external_attr >> 16):
                    raise link_refused(path)
                if not path.endswith(("/", "\\")):
                    contents.append((path, _checked(_content(archive, member, name), member, name)))
            tree.add_at_once(contents)
    except READ_ERRORS as error:
        raise damaged(name, error) from error


def _names(members: list[zipfile.ZipInfo], encodings: text.Encodings) -> list[str]:
    """Return the members' decoded names.

    Names are decoded before they are split at backslashes, because the second byte of a Shift-JIS
    or GBK character can be a backslash.
    """
    # zipfile reads unmarked names as CP437, which gives every byte back.
    raw = {m: m.orig_filename.encode("cp437") for m in members if not m.flag_bits & _UTF8_NAME}
    code_page = encodings.of_names(b"\n".join(raw.values()), text.OEM_CODE_PAGES)
    return [
        _unicode_path(member, raw[member]) or raw[member].decode(code_page, "replace")
        if member in raw
        else member.orig_filename
        for member in members
    ]


def _unicode_path(member: zipfile.ZipInfo, raw_name: bytes) -> str:
    """Return the name in the member's Unicode Path extra field, or "" if none is valid."""
    extra = member.extra
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        field = extra[4 : 4 + size]
        extra = extra[4 + size :]
        if kind == _UNICODE_PATH_FIELD and field[:5] == struct.pack("<BI", 1, zlib.crc32(raw_name)):
            return field[5:].decode(errors="replace")
    return ""


def _content(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> Iterator[bytes]:
    method = member.compress_type
    if method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        yield from read_chunks(archive.open(_unchecked(member)))
    elif method == zipfile.ZIP_LZMA:
        yield from read_chunks(archive.open(member), _SMALL_READ)
    elif method == zipfile.ZIP_BZIP2:
        yield from read_chunks(bz2.BZ2File(archive.open(_undecoded(member))))
    elif method == _DEFLATE64:
        inflater = inflate64.Inflater()
        yield from map(inflater.inflate, read_chunks(archive.open(_undecoded(member)), _SMALL_READ))
    else:
        raise CannotOpenError(
            f"{name} uses zip compression method {method}, which WPRN cannot read. "
            "Unpack it and zip it again with the default method, Deflate."
        )


def _unchecked(member: zipfile.ZipInfo) -> zipfile.ZipInfo:
    """Return a copy of the member whose CRC zipfile does not verify. `_checked` verifies it."""
    unchecked = copy.copy(member)
    del unchecked.CRC
    return unchecked


def _undecoded(member: zipfile.ZipInfo) -> zipfile.ZipInfo:
    """Return a copy of the member for which zipfile gives the compressed bytes."""
    stored = _unchecked(member)
    stored.compress_type = zipfile.ZIP_STORED
    stored.file_size = member.compress_size
    return stored


def _checked(chunks: Iterator[bytes], member: zipfile.ZipInfo, name: str) -> Iterator[bytes]:
    """Yield a member's chunks. Raise PackageError if their size or CRC is wrong."""
    size = checksum = 0
    try:
        for chunk in chunks:
            size += len(chunk)
            checksum = deflate.crc32(chunk, checksum)
            if size > member.file_size:
                break
            yield chunk
    except OSError as error:  # Bad data raises this in bz2, or by a seek before the file's start.
        raise damaged(name, error) from error
    if (size, checksum) != (member.file_size, member.CRC):
        raise damaged(name, f"{member.filename!r} fails its checksum")
