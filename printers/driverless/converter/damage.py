"""Finds the damage that renderers pass over, so that a page would print blank or incomplete."""

import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pikepdf
from pikepdf import Array, Name, Object, Page, Pdf, Stream
from PIL.JpegImagePlugin import JpegImageFile

from printers.driverless.converter import viewer
from printers.driverless.converter.drawing import Placed, dictionary_in
from printers.driverless.converter.sources import checked_jpeg
from printers.driverless.converter.survey import drawings_in, used_by
from printers.driverless.order import ConversionError

_CHUNK_BYTES = 1024**2
_FLUSHED = b"\0\0\xff\xff"  # Some programs end their zlib data with a flush, and no last block.
_OPERATOR = re.compile(
    rb"[bBfW]\*?|B[DM]C|[BE][TX]|EMC|cm|CS|cs|d[01]|Do|[DM]P|gs|re|RG|rg|ri|SCN?|scn?|sh"
    rb"|T[*cdDfjJLmrswz]|[cdFGghijJKklmMnqQsSvwy'\"]"
)
_DRAWING = re.compile(rb"(/[^\s/]+)\s+Do\b")
_PICTURE_FILTERS = frozenset(["/DCTDecode", "/JPXDecode", "/JBIG2Decode", "/CCITTFaxDecode"])


class _DamageError(Exception):
    pass


@contextmanager
def blaming(number: int) -> Iterator[None]:
    """Turn an error in reading a page into a message that names the page."""
    try:
        yield
    except (_DamageError, pikepdf.PikepdfError, zlib.error, SyntaxError, OSError) as error:
        raise ConversionError(
            f"Page {number} of the document is damaged, and would not print in full. Get a new "
            "copy of the file, or leave that page out.",
            "document-format-error",
        ) from error


def check(pdf: Pdf, pages: dict[int, Page], appearances: dict[int, Placed]) -> list[list[Object]]:
    """Return the resources that each page uses. Raise `ConversionError` if a page is damaged."""
    seen: set[tuple[int, int]] = set()
    used = []
    for number, page in pages.items():
        with blaming(number):
            streams = contents_of(page)
            content = b"\n".join(
                each.read_bytes() for each in streams if each.read_raw_bytes().strip()
            )
            used.append([*used_by(page, content), *(each for each, _ in appearances[number])])
            for stream in (*streams, *drawings_in(used[-1], seen)):
                _check_data(stream)
            if _lacks_picture(page, content) or _is_gibberish(pdf, content):
                raise _DamageError
    return used


def _instructions(drawing: Page | Stream, operators: str = "") -> list[Any]:
    try:
        return pikepdf.parse_content_stream(drawing, operators)
    except TypeError:  # An operator is out of place, which viewers overlook.
        return []


def _lacks_picture(page: Page, content: bytes) -> bool:
    present = dictionary_in(dictionary_in(page.obj, "/Resources"), "/XObject")
    if {each.decode("latin-1") for each in _DRAWING.findall(content)} <= present.keys():
        return False  # Only otherwise is the slow, exact look needed.
    drawn = (name for each in _instructions(page, "Do") for name in each.operands)
    return any(isinstance(name, Name) and name not in present for name in drawn)


def _is_gibberish(pdf: Pdf, content: bytes) -> bool:
    """Return whether a page's content begins with something other than PDF's instructions."""
    start = pdf.make_stream(content[:2000].partition(b"BI")[0])  # BI begins a picture's bytes.
    operators = [each.operator.unparse() for each in _instructions(start)]
    return sum(not _OPERATOR.fullmatch(each) for each in operators) > max(len(operators) / 4, 2)


def contents_of(page: Page) -> list[Stream]:
    contents = page.obj.get("/Contents")
    listed = list(contents) if isinstance(contents, Array) else [contents] * (contents is not None)
    streams = [each for each in listed if isinstance(each, Stream)]
    if len(streams) < len(listed):
        raise _DamageError
    return streams


def _check_data(stream: Stream) -> None:
    named = stream.get("/Filter", Array())
    filters = list(named) if isinstance(named, Array) else [named]
    if filters == [Name.DCTDecode]:
        data = stream.read_raw_bytes()
        if b"\xff\xd9" not in data[-64:]:  # PDFium would fill the missing part with grey.
            checked_jpeg(io.BytesIO(data))
        elif not _has_jpeg_header(data) and not viewer.can_decode(stream):
            raise _DamageError
    elif not _PICTURE_FILTERS.isdisjoint(map(str, filters)):
        is_noise = filters == [Name.JBIG2Decode] and not _begins_as_jbig2(stream.read_raw_bytes())
        if is_noise or not viewer.can_decode(stream):
            raise _DamageError
    elif filters[:1] == [Name.FlateDecode]:
        _check_zlib(stream.read_raw_bytes())
    elif filters:
        stream.read_bytes(pikepdf.StreamDecodeLevel.specialized)


def _begins_as_jbig2(data: bytes) -> bool:
    """Return whether the first segment has a low number. PDFium skips segments that are noise."""
    return data.startswith((b"\0\0", b"\x97JB2"))


def _has_jpeg_header(data: bytes) -> bool:
    try:
        return bool(JpegImageFile(io.BytesIO(data)).size)
    except (SyntaxError, OSError):
        return False


def _check_zlib(data: bytes) -> None:
    """Raise unless the data unpacks to its end. Its checksum may be missing, but not wrong."""
    inflater, checksum, rest = zlib.decompressobj(-zlib.MAX_WBITS), zlib.adler32(b""), data[2:]
    while not inflater.eof and (piece := inflater.decompress(rest, _CHUNK_BYTES)):
        checksum, rest = zlib.adler32(piece, checksum), inflater.unconsumed_tail
    stated = inflater.unused_data[:4]
    is_whole = inflater.eof or _FLUSHED in data[-10:] or not data.strip()
    if not is_whole or (len(stated) == 4 and stated != checksum.to_bytes(4)):
        raise _DamageError
