"""Small documents with a known number of pages."""

import io
import struct

from pypdf import PdfWriter


def pdf(pages, password=None):
    writer = PdfWriter()
    for _ in range(pages):
        writer.add_blank_page(595, 842)
    if password:
        writer.encrypt(password, algorithm="AES-128")
    writer.write(out := io.BytesIO())
    return out.getvalue()


def postscript(pages, setup=b"", declared=b"(atend)"):
    body = b"".join(b"%%%%Page: %d %d\nshowpage\n" % (n, n) for n in range(1, pages + 1))
    end = b"%%%%Trailer\n%%%%Pages: %d\n" % pages if declared == b"(atend)" else b""
    return b"%!PS-Adobe-3.0\n%%Pages: " + declared + b"\n" + setup + body + end + b"%%EOF\n"


def _lines(pixel_bytes):
    """Four lines of four pixels: a literal run and a repeated one, and then white."""
    return b"\0\xff" + b"RaS2Pwg"[: 2 * pixel_bytes] + b"\1" + bytes(pixel_bytes) + b"\2\x80"


def pwg_raster(*pixel_bytes):
    """One page for each number: 1 for grey, and 3 for colour."""
    pages = []
    for size in pixel_bytes:
        header = bytearray(b"PwgRaster".ljust(1796, b"\0"))
        struct.pack_into(">II4xIII4xI", header, 372, 4, 4, 8, 8 * size, 4 * size, 18 + size // 3)
        pages.append(header + _lines(size))
    return b"RaS2" + b"".join(pages)


def apple_raster(*pixel_bytes):
    pages = (struct.pack(">BB10xII12x", 8 * n, n // 3, 4, 4) + _lines(n) for n in pixel_bytes)
    return b"UNIRAST\0" + bytes(4) + b"".join(pages)
