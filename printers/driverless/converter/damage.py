"""Finds the damage that renderers pass over, so that a page would print blank or incomplete."""

import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Page, Stream

from printers.driverless.converter.drawing import dictionary_in
from printers.driverless.converter.sources import checked_jpeg
from printers.driverless.order import ConversionError

_CHUNK_BYTES = 1024**2
_FLUSHED = b"\0\0\xff\xff"  # Some programs end their zlib data with a flush, and no last block.
_PICTURE_FILTERS = frozenset(["/DCTDecode", "/JPXDecode", "/JBIG2Decode", "/CCITTFaxDecode"])
_ASIAN = ("GB1", "CNS1", "Japan1", "Japan2", "Korea1", "KR")  # Adobe's character collections.
_OPERATORS = re.compile(
    rb"[bBfW]\*?|B[DM]C|[BE][ITX]|EMC|cm|CS|cs|d[01]|Do|[DM]P|gs|re|RG|rg|ri|SCN?|scn?|sh"
    rb"|T[*cdDfjJLmrswz]|[cdFGghijJKklmMnqQsSvwy'\"]|INLINE IMAGE"
)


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


def check(pages: dict[int, Page]) -> None:
    """Raise `ConversionError` if a page is damaged."""
    seen: set[tuple[int, int]] = set()
    for number, page in pages.items():
        with blaming(number):
            for stream in (*contents_of(page), *_drawn_by(page.obj, seen)):
                _check_data(stream)
            _check_instructions(page)


def contents_of(page: Page) -> list[Stream]:
    contents = page.obj.get("/Contents")
    listed = list(contents) if isinstance(contents, Array) else [contents] * (contents is not None)
    streams = [each for each in listed if isinstance(each, Stream)]
    if len(streams) < len(listed):
        raise _DamageError
    return streams


def _resources(owner: Object, *kinds: str) -> list[Object]:
    listed = dictionary_in(owner, "/Resources")
    return [each for kind in kinds for each in dictionary_in(listed, kind).values()]


def _drawn_by(owner: Object, seen: set[tuple[int, int]]) -> Iterator[Stream]:
    """Yield the pictures, forms and patterns that a page or a form may draw, and theirs in turn."""
    for each in (*_resources(owner, "/XObject", "/Pattern"), owner.get("/SMask")):
        if isinstance(each, Stream) and each.objgen not in seen:
            seen.add(each.objgen)
            yield each
            yield from _drawn_by(each, seen)


def _fonts(pages: dict[int, Page]) -> Iterator[Object]:
    seen: set[tuple[int, int]] = set()
    owners = (each for page in pages.values() for each in (page.obj, *_drawn_by(page.obj, seen)))
    return (f for each in owners for f in _resources(each, "/Font") if isinstance(f, Dictionary))


def lacks_asian_font(pages: dict[int, Page]) -> bool:
    """Return whether a Chinese, Japanese or Korean font is left for the reader to supply."""
    for font in _fonts(pages):
        parts = font.get("/DescendantFonts")
        for part in parts if isinstance(parts, Array) else ():
            collection = str(dictionary_in(part, "/CIDSystemInfo").get("/Ordering"))
            keys = dictionary_in(part, "/FontDescriptor").keys()
            if collection in _ASIAN and not any(each.startswith("/FontFile") for each in keys):
                return True
    return False


def has_unmapped_font(pages: dict[int, Page]) -> bool:
    """Return whether a TrueType font lacks its table of characters. Poppler would print boxes."""
    files = (dictionary_in(each, "/FontDescriptor").get("/FontFile2") for each in _fonts(pages))
    for file in {each.objgen: each for each in files if isinstance(each, Stream)}.values():
        try:
            program = file.read_bytes()
        except pikepdf.PikepdfError:
            return True
        tables = int.from_bytes(program[4:6])
        if b"cmap" not in program[12 : 12 + 16 * tables]:
            return True
    return False


def _check_data(stream: Stream) -> None:
    named = stream.get("/Filter", Array())
    filters = list(named) if isinstance(named, Array) else [named]
    if filters == [Name.DCTDecode]:
        data = stream.read_raw_bytes()
        if not data.startswith(b"\xff\xd8") or b"\xff\xd9" not in data[-64:]:
            checked_jpeg(io.BytesIO(data))
    elif filters[:1] == [Name.FlateDecode]:
        _check_zlib(stream.read_raw_bytes())
    elif filters and _PICTURE_FILTERS.isdisjoint(map(str, filters)):
        stream.read_bytes(pikepdf.StreamDecodeLevel.specialized)


def _check_zlib(data: bytes) -> None:
    """Raise unless the data unpacks to its end. Its checksum may be missing, but not wrong."""
    inflater, checksum, rest = zlib.decompressobj(-zlib.MAX_WBITS), zlib.adler32(b""), data[2:]
    while not inflater.eof and (piece := inflater.decompress(rest, _CHUNK_BYTES)):
        checksum, rest = zlib.adler32(piece, checksum), inflater.unconsumed_tail
    stated = inflater.unused_data[:4]
    is_whole = inflater.eof or _FLUSHED in data[-10:] or not data.strip()
    if not is_whole or (len(stated) == 4 and stated != checksum.to_bytes(4)):
        raise _DamageError


def _check_instructions(page: Page) -> None:
    """Raise if a page draws a picture that is missing, or if much of it is gibberish."""
    try:
        instructions = pikepdf.parse_content_stream(page)
    except TypeError:  # An operator is out of place, which viewers overlook.
        return
    names = [each.operator.unparse() for each in instructions]
    unknown = sum(n for name, n in Counter(names).items() if not _OPERATORS.fullmatch(name))
    drawn = (each.operands for each, name in zip(instructions, names, strict=True) if name == b"Do")
    present = dictionary_in(page.resources, "/XObject")
    is_lost = any(isinstance(n, Name) and n not in present for each in drawn for n in each)
    if is_lost or unknown > max(len(names) / 10, 2):
        raise _DamageError
