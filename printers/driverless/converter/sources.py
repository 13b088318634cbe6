"""Opens a PDF, a photo or a raster as a PDF."""

import array
import ctypes
import io
import os
import sys
import zlib
from collections.abc import Iterator
from functools import cache
from typing import IO, Any, BinaryIO, cast

import pikepdf
import pypdfium2
from pikepdf import Dictionary, Matrix, Name, Pdf
from PIL import ExifTags, JpegImagePlugin

from printers.driverless.converter.drawing import is_set
from printers.driverless.order import ConversionError, Order, unreadable
from printers.protocol.documents import raster
from printers.protocol.documents.formats import JPEG, PDF
from printers.protocol.documents.raster import Header

SPACES = {1: Name.DeviceGray, 3: Name.DeviceRGB, 4: Name.DeviceCMYK}  # By their colours.
_RASTER_COLORS = {
    **dict.fromkeys((raster.WHITE, raster.SGRAY, raster.BLACK), 1),
    **dict.fromkeys((raster.RGB, raster.SRGB, raster.ADOBE_RGB), 3),
    raster.CMYK: 4,
}
# For each EXIF orientation, the matrix that puts the stored picture upright in the unit square.
_EXIF_TURNS = {
    2: Matrix(-1, 0, 0, 1, 1, 0),
    3: Matrix(-1, 0, 0, -1, 1, 1),
    4: Matrix(1, 0, 0, -1, 0, 1),
    5: Matrix(0, -1, -1, 0, 1, 1),
    6: Matrix(0, -1, 1, 0, 0, 1),
    7: Matrix(0, 1, 1, 0, 0, 0),
    8: Matrix(0, 1, -1, 0, 1, 0),
}
_PHOTO_DPI = 300  # For a photo that does not state its own.
_END_MARK = Header(7, 5, 72, 72, raster.SGRAY, 8, 8)
_END_MARK_PIXELS = b"\x04\x06\x00"  # Five equal lines, each of seven equal pixels.
_BAND_BYTES = 1024**2


def opened(document: IO[bytes], order: Order) -> Pdf:
    document.seek(0)
    if order.source == PDF:
        return _pdf(document)
    return _photo(document) if order.source == JPEG else _raster(document, order)


def _pdf(document: IO[bytes]) -> Pdf:
    # The libraries repair a damaged file with whatever is left of it, and at most warn.
    document.seek(max(document.seek(0, os.SEEK_END) - 65536, 0))
    has_end = b"%%EOF" in document.read().rpartition(b"endobj")[2]
    try:
        pdf = pikepdf.open(cast(BinaryIO, document))
        warnings = " ".join(map(str, pdf.get_warnings())).lower()
    except pikepdf.PasswordError:
        note = "The PDF is protected by a password. Open it, and print it from the viewer."
        raise ConversionError(note, "document-password-error") from None
    except pikepdf.PdfError:
        pypdfium2.PdfDocument(document).save(repaired := io.BytesIO())
        pdf, warnings = pikepdf.open(repaired), "reconstructed"
    if is_set(pdf.Root, "/NeedsRendering") or "/Collection" in pdf.Root:
        raise ConversionError(
            "This PDF is a dynamic form or a portfolio, whose pages hold only a notice. Open it in "
            "Adobe Reader, and print it from there."
        )
    if "reconstruct" in warnings:
        are_whole = all("/Contents" in page or "/Annots" in page for page in pdf.pages)
        if not has_end or not are_whole:
            raise unreadable()
    if "pages tree includes" in warnings or not pdf.pages:
        raise unreadable()
    return pdf


def checked_jpeg(file: IO[bytes]) -> JpegImagePlugin.JpegImageFile:
    """Decode a JPEG at an eighth of its size, which raises if the JPEG is damaged or cut off."""
    small = JpegImagePlugin.JpegImageFile(file)
    small.draft(None, (1, 1))
    small.load()
    file.seek(0)
    return JpegImagePlugin.JpegImageFile(file)


def _photo(document: IO[bytes]) -> Pdf:
    photo, pdf = checked_jpeg(document), Pdf.new()
    orientation = photo.getexif().get(ExifTags.Base.Orientation, 1)
    colors = len(photo.getbands())
    described: dict[str, Any] = {"ColorSpace": SPACES[colors], "Filter": Name.DCTDecode}
    # A profile whose colour space is not the picture's would make the renderer drop the picture.
    if (profile := photo.info.get("icc_profile") or b"")[16:20] == b"RGB " and colors == 3:
        described["ColorSpace"] = [Name.ICCBased, pdf.make_stream(profile, N=3)]
    if colors == 4 and "adobe" in photo.info:  # Adobe's programs store CMYK inverted.
        described["Decode"] = [1, 0] * 4
    document.seek(0)
    picture = image(pdf, document.read(), photo.size, BitsPerComponent=8, **described)
    dpi = photo.info.get("dpi", (0, 0))
    dpi = dpi if min(dpi) >= 72 else (_PHOTO_DPI, _PHOTO_DPI)
    points = [pixels * 72 / float(each) for pixels, each in zip(photo.size, dpi, strict=True)]
    width, height = reversed(points) if orientation in (5, 6, 7, 8) else points
    add_page(pdf, picture, (width, height), _EXIF_TURNS.get(orientation, Matrix()))
    return pdf


def image(pdf: Pdf, data: bytes, size: tuple[int, int], **described: Any) -> pikepdf.Stream:
    """Return an image for the PDF. Its data is compressed with zlib, unless `Filter` is given."""
    width, height = size
    usual = {"Type": Name.XObject, "Subtype": Name.Image, "Filter": Name.FlateDecode}
    return pdf.make_stream(data, Width=width, Height=height, **usual | described)


def add_page(pdf: Pdf, picture: pikepdf.Object, size: tuple[float, float], turn: Matrix) -> None:
    placing = turn @ Matrix().scaled(*size)
    page = Dictionary(
        Type=Name.Page,
        MediaBox=[0, 0, *size],
        Resources=Dictionary(XObject=Dictionary(Picture=picture)),
        Contents=pdf.make_stream(placing.encode() + b" cm /Picture Do"),
    )
    pdf.pages.append(pikepdf.Page(pdf.make_indirect(page)))


def _raster(document: IO[bytes], order: Order) -> Pdf:
    pdf = Pdf.new()
    for number, (header, data) in enumerate(_raster_pages(document, order.source), 1):
        colors = _RASTER_COLORS[header.color_space]
        picture = image(
            pdf,
            data,
            (header.width, header.height),
            ColorSpace=SPACES[colors],
            BitsPerComponent=header.color_bits,
            Decode=[1, 0] if header.color_space == raster.BLACK else [0, 1] * colors,
        )
        # The client has turned the back sides as it was told to, so they are turned back.
        is_back = header.is_two_sided and number % 2 == 0
        across, down = raster.back_turn(
            order.source_sheet_back if is_back else "normal", bool(header.tumbles)
        )
        add_page(pdf, picture, header.points, Matrix(across, 0, 0, down, across < 0, down < 0))
    if not pdf.pages:
        raise unreadable()
    return pdf


@cache
def cups_library() -> ctypes.CDLL:
    """Return the library that reads and writes raster. Ghostscript's package brings it along."""
    cups = ctypes.CDLL("libcups.so.2")
    cups.cupsRasterOpen.restype = ctypes.c_void_p
    return cups


def _raster_pages(document: IO[bytes], media_type: str) -> Iterator[tuple[Header, bytes]]:
    """Yield each page's header and its pixels, compressed with zlib. CUPS's library decodes them.

    That library takes a damaged header for the document's end. So a tiny page is appended first,
    and the document is whole only if that page is reached.
    """
    document.seek(0, os.SEEK_END)
    document.write(_END_MARK.encode(media_type) + _END_MARK_PIXELS)
    document.flush()
    os.lseek(document.fileno(), 0, os.SEEK_SET)
    cups = cups_library()
    stream = ctypes.c_void_p(cups.cupsRasterOpen(document.fileno(), 0))
    buffer = ctypes.create_string_buffer(_BAND_BYTES)
    while cups.cupsRasterReadHeader2(stream, buffer):
        header = Header.decode(raster.in_native_order(buffer.raw[: raster.HEADER_BYTES]))
        if header[:7] == _END_MARK[:7]:
            return
        if header.color_space not in _RASTER_COLORS:
            raise ConversionError("The raster's colours are not grey, RGB or CMYK. Send it as PDF.")
        deflater, pieces = zlib.compressobj(1), []
        for left in range(header.line_bytes * header.height, 0, -_BAND_BYTES):
            size = min(left, _BAND_BYTES)
            if cups.cupsRasterReadPixels(stream, buffer, size) != size:
                raise unreadable()
            band = ctypes.string_at(buffer, size)
            if header.color_bits == 16 and sys.byteorder == "little":
                (words := array.array("H", band)).byteswap()
                band = words.tobytes()
            pieces.append(deflater.compress(band))
        yield header, b"".join([*pieces, deflater.flush()])
    raise unreadable()
