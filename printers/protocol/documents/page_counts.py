"""Counts a document's pages from what the document itself says. Nothing is rendered or guessed."""

import io
import re
import struct
from typing import IO, Any, NamedTuple

LARGEST_PDF = 200 * 1024**2  # A PDF is read from its end, so all of it must be in memory.
_MOST_PAGES = 1_000_000
_UEL = b"\x1b%-12345X"  # Universal Exit Language, which ends a document.
# The lines of job control that drivers put before a document. Some drivers begin with thousands of
# zeros, which are far quicker to match as one run.
_PJL = re.compile(rb"(?:\x1b%-12345X|@PJL[^\n]*\n|\0++|[\x04\s]++|\x1bE)*+")
PJL_BYTES = 64 * 1024
_SIGNATURES = {
    b"%PDF-": "pdf",
    b"%!": "postscript",
    b"RaS2": "raster",
    b"UNIRAST\0": "raster",
    b"\xff\xd8\xff": "picture",
}
_CHUNK_BYTES = 1024**2
# A pattern that begins with a fixed character is found ten times as fast, hence the look behind.
_COMMENT = re.compile(
    rb"%(?<=[\r\n]%)"
    rb"(%Page:|%Pages:|%BeginDocument|%EndDocument|%Requirements:|RBINumCopies:)([^\r\n]{,200})"
)
_COPIES = re.compile(rb"/(?:#copies|NumCopies)\s{1,9}([0-9]{1,6})\b")
_PWG_HEADER_BYTES, _APPLE_HEADER_BYTES = 1796, 32
_PWG_GREYS, _APPLE_GREYS = (0, 3, 18, 48), (0, 4)


class PageCount(NamedTuple):
    pages: int
    color_pages: int | None = None  # None where the document does not say.
    copies: int = 1  # The copies that the document itself asks for. `pages` counts one copy.


def kind_of(start: bytes) -> str:
    """Return the kind of a document that begins with these bytes, or "" if it is not countable."""
    body = start[_pjl_length(start) :]
    return next((kind for mark, kind in _SIGNATURES.items() if body.startswith(mark)), "")


def count_pages(document: "io.BufferedReader[Any]") -> PageCount | None:
    """Return a document's page count, or None unless the document states it clearly."""
    start = document.peek(PJL_BYTES)
    kind = kind_of(start)
    pjl = document.read(_pjl_length(start))
    if not kind:
        return None
    counters = {"pdf": _pdf, "postscript": _postscript, "raster": _raster}
    count = PageCount(1) if kind == "picture" else counters[kind](document)
    if not count or not 0 < count.pages <= _MOST_PAGES:
        return None
    settings = dict(re.findall(rb"@PJL +SET +(\w+) *= *\"?(\w+)", pjl.upper()))
    asked = (settings.get(name, b"") for name in (b"COPIES", b"QTY"))
    copies = _agreed([count.copies, *(int(each[:7]) for each in asked if each.isdigit())])
    mode = settings.get(b"RENDERMODE", b"")
    color_pages = {b"GRAYSCALE": 0, b"COLOR": count.pages}.get(mode, count.color_pages)
    return PageCount(count.pages, color_pages, copies) if copies else None


def _pjl_length(start: bytes) -> int:
    found = _PJL.match(start, 0, PJL_BYTES)
    return found.end() if found else 0


def _agreed(copies: list[int]) -> int | None:
    """Return the number of copies, or None if the document asks for two different numbers.

    Devices differ in which of the two they obey.
    """
    several = {each for each in copies if each > 1}
    return max(several, default=1) if len(several) < 2 else None


def _pdf(document: IO[bytes]) -> PageCount | None:
    from pypdf import PdfReader  # Slow to import, and needed only by the process that counts.

    content = document.read(LARGEST_PDF + 1)
    if len(content) > LARGEST_PDF:
        return None
    if (end := content.find(_UEL, max(len(content) - PJL_BYTES, 0))) > 0:
        content = content[:end]
    if b"%%EOF" not in content[-2048:]:
        return None  # The PDF is cut off, and how much of it a device prints is unknown.
    try:
        return PageCount(len(PdfReader(io.BytesIO(content)).pages))
    except Exception:  # pypdf raises errors of many kinds on a damaged or locked file.
        return None


def _postscript(document: IO[bytes]) -> PageCount | None:
    """Count pages by Adobe's structuring comments, ignoring those of embedded documents."""
    pages = 0
    declared = None
    depth = 0  # Of embedded documents.
    copies = [1]
    rest = b""
    while True:
        chunk = document.read(_CHUNK_BYTES)
        text = rest + chunk
        if not text:
            break
        # The last line may go on in the next chunk.
        end = max(text.rfind(b"\n"), text.rfind(b"\r"), len(text) - 4096, 0) if chunk else len(text)
        text, rest = text[:end], text[end:]
        copies += {int(each) for each in _COPIES.findall(text)}
        for name, value in _COMMENT.findall(text):
            if name == b"%BeginDocument":
                depth += 1
            elif name == b"%EndDocument" and depth:
                depth -= 1
            if depth:
                continue
            if name == b"%Page:":
                pages += 1
            elif name == b"%Pages:" and (number := re.match(rb"\s*([0-9]{1,7})", value)):
                declared = int(number[1])
            elif name == b"%Requirements:":
                copies += map(int, re.findall(rb"numcopies\(([0-9]{1,6})\)", value))
            elif name == b"RBINumCopies:":
                copies += map(int, re.findall(rb"[0-9]{1,6}", value)[:1])
        copies = list(set(copies))[:10]
    agreed = _agreed(copies)
    if depth or not agreed or (pages and declared and pages != declared):
        return None
    return PageCount(pages or declared or 0, copies=agreed)


def _raster(document: IO[bytes]) -> PageCount | None:
    """Count PWG or Apple raster by reading every page, as the count in its headers is often 0."""
    is_apple = document.read(4) == b"UNIR"
    if is_apple:
        document.read(8)  # The rest of the signature, and the page count.
    size = _APPLE_HEADER_BYTES if is_apple else _PWG_HEADER_BYTES
    grey_spaces = _APPLE_GREYS if is_apple else _PWG_GREYS
    pages = color_pages = 0
    while (header := document.read(size)) and not header.startswith(_UEL):
        if len(header) < size:
            return None
        if is_apple:
            bits, space, width, height = struct.unpack_from(">BB10xII", header)
            line_bytes = (width * bits + 7) // 8
        else:
            height, bits, line_bytes, space = struct.unpack_from(">I8xII4xI", header, 376)
        if not (height and line_bytes and _skip_lines(document, height, line_bytes, bits)):
            return None
        pages += 1
        if space not in grey_spaces:
            color_pages += 1
    return PageCount(pages, color_pages)


def _skip_lines(document: IO[bytes], height: int, line_bytes: int, bits: int) -> bool:
    """Read past one page of run-length coded lines. Return whether the page is whole."""
    pixel = max(bits // 8, 1)
    read = document.read
    while height > 0:
        if not (repeats := read(1)):
            return False
        height -= repeats[0] + 1
        left = line_bytes
        while left > 0:
            if not (run := read(1)):
                return False
            code = run[0]
            if code == 128:  # The rest of the line is white.
                break
            covered = pixel * (code + 1 if code < 128 else 257 - code)
            stored = pixel if code < 128 else covered
            if len(read(stored)) < stored:
                return False
            left -= covered
    return True
