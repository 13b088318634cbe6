"""Unpacks tar archives, plain or compressed."""

import gzip
import lzma
import tarfile
import zlib
from pathlib import Path
from typing import Self

from drivers.archives import limits
from drivers.archives.errors import CannotOpenError, damaged, link_refused
from drivers.archives.streams import read_chunks
from drivers.archives.tree import Tree

_READ_ERRORS = (
    tarfile.TarError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    gzip.BadGzipFile,
    ValueError,
)
_METADATA = (
    tarfile.GNUTYPE_LONGNAME,
    tarfile.GNUTYPE_LONGLINK,
    tarfile.XHDTYPE,
    tarfile.XGLTYPE,
    tarfile.SOLARIS_XHDTYPE,
)


class _StrictHeader(tarfile.TarInfo):
    """Rejects broken headers and oversized metadata.

    By itself, tarfile takes a cut-off or broken header for the end of the archive, and reads
    metadata of any size into memory.
    """

    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Self:
        try:
            header = super().frombuf(buf, encoding, errors)
        except tarfile.HeaderError as error:
            if buf == bytes(tarfile.BLOCKSIZE):
                raise
            raise tarfile.ReadError(str(error)) from error
        if header.size < 0 or (header.type in _METADATA and header.size > limits.MIB):
            raise tarfile.ReadError("a header has an impossible size")
        return header


def extract(location: Path, name: str, tree: Tree) -> None:
    try:
        archive = tarfile.open(location, tarinfo=_StrictHeader)  # noqa: SIM115
    except _READ_ERRORS as error:
        raise CannotOpenError(
            f"{name} is damaged, cut off, or compressed without being a tar archive. "
            "Download it again, or zip the folder that holds the INF."
        ) from error
    with archive:
        _add_members(archive, name, tree)


def _add_members(archive: tarfile.TarFile, name: str, tree: Tree) -> None:
    try:
        for member in archive:
            if member.isdir():
                tree.scratch.spend(1, 0)
                continue
            content = archive.extractfile(member) if member.isreg() else None
            if content is None:
                raise link_refused(member.name)
            tree.scratch.check_room(1, member.size)
            tree.add(member.name, read_chunks(content))
        # A compressed stream's checksum comes after the last member.
        for chunk in read_chunks(archive.fileobj):
            tree.scratch.spend(0, len(chunk))
    except _READ_ERRORS as error:
        raise damaged(name, error) from error
    except OSError as error:
        if error.errno:  # A real disk error. bz2 reports bad data as an OSError with no errno.
            raise
        raise damaged(name, error) from error
