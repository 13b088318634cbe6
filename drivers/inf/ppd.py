"""Recognises PostScript Printer Description (PPD) files."""

import codecs
import zlib


def is_ppd(start: bytes) -> bool:
    """Return whether a file that begins with these bytes is a PPD. CUPS also reads one in gzip."""
    if start.startswith(b"\x1f\x8b"):
        try:
            start = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, 1024)
        except zlib.error:
            return False
    return start.removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"*PPD-Adobe")
