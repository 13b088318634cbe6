"""Draws pages with PDFium, the viewer in Chrome. Its pictures are what a job should look like."""

import binascii
import ctypes
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pypdfium2
from pikepdf import Matrix, Pdf, Stream
from PIL import Image, ImageChops, ImageFilter
from pypdfium2 import raw

from printers.driverless.converter import sources
from printers.driverless.converter.renderers import PROOF_DPI, ComplaintError
from printers.driverless.order import Order
from printers.protocol.documents import raster
from printers.protocol.documents.formats import PWG_RASTER

_PICTURE_DPI = 300
_PAGES_AT_ONCE = 50  # PDFium keeps what it has read until its document is closed.
# A device would turn smoothed edges into dots, and they take three times the bytes. Pictures are
# smoothed, or shrinking one would drop its thin lines.
_SHARP = raw.FPDF_RENDER_NO_SMOOTHTEXT | raw.FPDF_RENDER_NO_SMOOTHPATH
_WRITE_PWG = 3  # CUPS_RASTER_WRITE_PWG.
_SPOT_PIXELS = 8  # Pictures are compared in spots of about two millimetres.
# Renderers differ in how heavy they make thin lines. So a spot counts as lost only if it has this
# much ink, out of 255, and the other picture has less than this share of that anywhere near it.
_LEAST_INK, _LEAST_SHARE = 30, 0.125
_MOST_LOST_SPOTS = 2
_MOST_DIFFERENCE = 110  # In the ink of an area of six by six spots.


def _drawn(pdf: Path, sides: range, dpi: int, is_gray: bool, flags: int = 0) -> Iterator[Any]:
    """Yield a bitmap of each side. It is the same one each time, as all sides have one size."""
    bitmap = None
    for at in range(0, len(sides), _PAGES_AT_ONCE):
        with pypdfium2.PdfDocument(pdf) as document:
            for number in sides[at : at + _PAGES_AT_ONCE]:
                page = document[number - 1]
                size = [round(each * dpi / 72) for each in page.get_size()]
                kind = raw.FPDFBitmap_Gray if is_gray else raw.FPDFBitmap_BGR
                bitmap = bitmap or pypdfium2.PdfBitmap.new_native(*size, kind, rev_byteorder=True)
                ctypes.memset(bitmap.buffer, 255, len(bitmap.buffer))
                in_order = 0 if is_gray else raw.FPDF_REVERSE_BYTE_ORDER
                options = flags | in_order | raw.FPDF_PRINTING
                raw.FPDF_RenderPageBitmap(bitmap, page, 0, 0, *size, 0, options)
                page.close()
                yield bitmap


def write_raster(order: Order, pdf: Path, sides: range, total: int, output: IO[bytes]) -> None:
    """Write some sides as raster pages. `total` counts all that the device will get."""
    space, bits = raster.TYPES[order.raster_type]
    is_rgb, dpi = space == raster.SRGB, order.resolution
    bitmaps = _drawn(pdf, sides, dpi, order.is_gray or not is_rgb, _SHARP)
    for side, bitmap in zip(sides, bitmaps, strict=True):
        pixels = bitmap.buffer
        if bits == 1:
            pixels = bitmap.to_pil().convert("1").tobytes("raw", "1;I")
        elif is_rgb and order.is_gray:
            pixels = bitmap.to_pil().convert("RGB").tobytes()
        header = raster.Header(
            *(bitmap.width, bitmap.height, dpi, dpi, space, bits, 3 * bits if is_rgb else bits),
            *(order.is_two_sided, order.tumbles),
        )
        output.write(header.encode(order.target, order.paper, total, order.turn_of(side)))
        output.write(_compressed(header, pixels))
    output.flush()


def _compressed(header: raster.Header, pixels: Any) -> bytes:
    """Return a page's pixels as CUPS's library compresses them."""
    cups = sources.cups_library()
    with os.fdopen(os.memfd_create("page"), "rb") as file:
        stream = ctypes.c_void_p(cups.cupsRasterOpen(file.fileno(), _WRITE_PWG))
        cups.cupsRasterWriteHeader2(stream, raster.in_native_order(header.encode(PWG_RASTER)))
        written = cups.cupsRasterWritePixels(stream, pixels, len(pixels))
        cups.cupsRasterClose(stream)
        if written != header.line_bytes * header.height:
            raise MemoryError
        file.seek(len(raster.opening(PWG_RASTER, 1)) + raster.HEADER_BYTES)
        return file.read()


def pictures_as_postscript(pdf: Path, sides: range, order: Order) -> Iterator[bytes]:
    """Yield PostScript in which each side is one JPEG picture."""
    width, height = order.size.in_points()
    space, colors = ("Gray", 1) if order.is_gray else ("RGB", 3)
    yield (
        f"%!PS-Adobe-3.0\n%%LanguageLevel: 2\n%%Pages: {len(sides)}\n%%EndComments\n"
        "%%BeginSetup\n%%EndSetup\n"
    ).encode()
    for side, bitmap in zip(sides, _drawn(pdf, sides, _PICTURE_DPI, order.is_gray), strict=True):
        bitmap.to_pil().save(jpeg := io.BytesIO(), "JPEG", quality=90, subsampling=0)
        across, down = bitmap.width, bitmap.height
        yield (
            f"%%Page: {side} {side}\nsave {width} {height} scale /Device{space} setcolorspace\n"
            "/text currentfile /ASCIIHexDecode filter def\n"
            f"{{<</ImageType 1 /Width {across} /Height {down} /BitsPerComponent 8 "
            f"/Decode [{'0 1 ' * colors}] /ImageMatrix [{across} 0 0 -{down} 0 {down}]\n"
            "/DataSource text /DCTDecode filter>> image text flushfile} exec\n"
        ).encode()
        yield binascii.hexlify(jpeg.getbuffer(), b"\n", -100)
        yield b">\nrestore showpage\n"
    yield b"%%EOF\n"


def can_decode(picture: Stream) -> bool:
    alone = Pdf.new()
    sources.add_page(alone, alone.copy_foreign(picture), (9, 9), Matrix())
    alone.save(file := io.BytesIO(), compress_streams=False)
    with pypdfium2.PdfDocument(file) as document:
        page = document[0]
        if bitmap := raw.FPDFImageObj_GetBitmap(raw.FPDFPage_GetObject(page, 0)):
            raw.FPDFBitmap_Destroy(bitmap)
        return bool(bitmap)


def undrawable_letters(pdf: Path) -> set[str]:
    """Return the letters that PDFium leaves out, because no font that it finds has them."""
    missing, tried = set(), set()
    with pypdfium2.PdfDocument(pdf) as document:
        for page in document:
            text = page.get_textpage()
            for at in range(text.count_chars()):
                if (code := raw.FPDFText_GetUnicode(text, at)) > 0xFF and chr(code).isalpha():
                    font = raw.FPDFTextObj_GetFont(raw.FPDFText_GetTextObject(text, at))
                    key = code, ctypes.cast(font, ctypes.c_void_p).value
                    if key not in tried and raw.FPDFFont_GetIsEmbedded(font) == 0:
                        tried.add(key)
                        if not raw.FPDFFont_GetGlyphPath(font, code, 10):
                            missing.add(chr(code))
    return missing


def compare(pdf: Path, count: int, proofs: list[Path]) -> None:
    """Raise unless a renderer's pictures of the PDF's pages show what the viewer does."""
    if len(proofs) != count:
        raise ComplaintError(f"{len(proofs)} of {count} sample sides were made")
    seen = _drawn(pdf, range(1, count + 1), PROOF_DPI, is_gray=True)
    for bitmap, path in zip(seen, proofs, strict=True):
        spots = max(bitmap.width // _SPOT_PIXELS, 1), max(bitmap.height // _SPOT_PIXELS, 1)
        with Image.open(path) as made:
            small = (each.resize(spots, Image.Resampling.BOX) for each in (bitmap.to_pil(), made))
            inks = list(map(ImageChops.invert, small))
        areas = ImageChops.difference(*(each.reduce(6) for each in inks))
        lost = max(_lost_spots(*inks), _lost_spots(*reversed(inks)))
        if lost > _MOST_LOST_SPOTS or any(areas.histogram()[_MOST_DIFFERENCE:]):
            raise ComplaintError("A side differs from the viewer's picture")


def _lost_spots(ink: Image.Image, other: Image.Image) -> int:
    needed = ink.point(lambda each: int(each * _LEAST_SHARE) if each >= _LEAST_INK else 0)
    lacking = ImageChops.subtract(needed, other.filter(ImageFilter.MaxFilter(3)))
    return sum(lacking.histogram()[1:])
