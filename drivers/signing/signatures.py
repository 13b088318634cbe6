"""Compares files with a catalog, and finds the line endings with which a changed file matches."""

from enum import StrEnum
from pathlib import Path

from drivers.archives import cabinet, limits, pe
from drivers.archives.streams import file_chunks
from drivers.signing.catalog import Catalog


class LineEnds(StrEnum):
    CRLF = "crlf"
    LF = "lf"

    def apply(self, data: bytes) -> bytes:
        plain = data.replace(b"\r\n", b"\n")
        return plain.replace(b"\n", b"\r\n") if self is LineEnds.CRLF else plain


def is_listed(catalog: Catalog, location: Path) -> bool:
    """Return whether the catalog lists the file, hashed as a program, a cabinet or plain bytes."""
    with location.open("rb") as stream:
        program = pe.read_program(stream)
        if program and catalog.lists(pe.signed_content(stream, program)):
            return True
        stream.seek(0)
        if stream.read(4) == cabinet.SIGNATURE and catalog.lists(cabinet.signed_content(stream)):
            return True
    return catalog.lists(file_chunks(location))


def proven_line_ends(catalog: Catalog, location: Path) -> LineEnds | None:
    """Return the line endings with which the file matches the catalog, or None."""
    if location.stat().st_size > limits.REPAIRABLE_BYTES:
        return None
    data = location.read_bytes()
    return next((ends for ends in LineEnds if catalog.lists([ends.apply(data)])), None)
