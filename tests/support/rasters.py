"""Reads and writes PWG and Apple raster, with none of WPRN's code."""

import io
import struct

from PIL import Image


def _pixels(stream, line_bytes, height, pixel):
    lines = []
    while len(lines) < height:
        repeats, line = stream.read(1)[0] + 1, bytearray()
        while len(line) < line_bytes:
            code = stream.read(1)[0]
            line += (
                stream.read(pixel) * (code + 1) if code < 128 else stream.read(pixel * (257 - code))
            )
        assert len(line) == line_bytes
        lines += [line] * repeats
    assert len(lines) == height
    return b"".join(lines)


def decoded(document):
    """Return each page as a picture, whose `info` holds its header and resolution."""
    stream, pages = io.BytesIO(document), []
    is_apple = stream.read(4) == b"UNIR"
    stated = struct.unpack(">4xI", stream.read(8))[0] if is_apple else None
    while header := stream.read(32 if is_apple else 1796):
        if is_apple:
            bits, width, height, dpi = struct.unpack_from(">B11xIII", header)
        else:
            assert header.startswith(b"PwgRaster\0")
            width, height, bits = struct.unpack_from(">II8xI", header, 372)
            (dpi,), (stated,) = (struct.unpack_from(">I", header, at) for at in (276, 452))
        data = _pixels(stream, (width * bits + 7) // 8, height, max(bits // 8, 1))
        mode, stored = {1: ("1", "1;I"), 8: ("L", "L"), 24: ("RGB", "RGB")}[bits]
        pages.append(Image.frombytes(mode, (width, height), data, "raw", stored).convert("RGB"))
        pages[-1].info = {"header": header, "dpi": dpi}
    assert stated == len(pages)
    return pages


def pwg(pictures, two_sided=False, tumbles=False):
    """Return RGB pictures as PWG raster of 72 dpi."""
    out = bytearray(b"RaS2")
    for picture in pictures:
        width, height = picture.size
        header = bytearray(b"PwgRaster".ljust(1796, b"\0"))
        struct.pack_into(">III", header, 272, two_sided, 72, 72)
        struct.pack_into(">II8xI", header, 352, width, height, tumbles)
        struct.pack_into(">II4xIII4xI16xI", header, 372, width, height, 8, 24, width * 3, 19, 3)
        out += header
        # Each pixel is a run of one.
        runs = Image.merge("RGBA", [Image.new("L", picture.size), *picture.split()]).tobytes()
        for at in range(0, len(runs), width * 4):
            out += b"\0" + runs[at : at + width * 4]
    return bytes(out)
