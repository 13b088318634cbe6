"""The headers of PWG raster (PWG 5102.4) and Apple raster. Their pages are compressed alike."""

import struct
from typing import NamedTuple, Self

from printers.protocol.documents.formats import APPLE_RASTER

HEADER_BYTES = 1796
# CUPS's numbers for the colour spaces.
WHITE, RGB, BLACK, CMYK, SGRAY, SRGB, ADOBE_RGB = 0, 1, 3, 6, 18, 19, 20
# The colour space and the bits per colour of each raster type that WPRN makes.
TYPES = {"black_1": (BLACK, 1), "sgray_8": (SGRAY, 8), "srgb_8": (SRGB, 8)}
# Each field's offset in a PWG header.
_OFFSETS = {
    "is_two_sided": 272,
    "dpi_across": 276,
    "dpi_down": 280,
    "tumbles": 368,
    "width": 372,
    "height": 376,
    "color_bits": 384,
    "pixel_bits": 388,
    "color_space": 400,
}
# For a sheet that is flipped on the long edge, and on the short edge.
_BACK_TURNS = {
    "flipped": ((1, -1), (-1, 1)),
    "rotated": ((-1, -1), (1, 1)),
    "manual-tumble": ((1, 1), (-1, -1)),
}


def back_turn(sheet_back: str, tumbles: bool) -> tuple[int, int]:
    """Return -1 for each of the directions, across and down, in which a back side is mirrored."""
    return _BACK_TURNS[sheet_back][tumbles] if sheet_back in _BACK_TURNS else (1, 1)


def opening(media_type: str, pages: int) -> bytes:
    """Return the bytes before the first page."""
    return b"UNIRAST\0" + pages.to_bytes(4) if media_type == APPLE_RASTER else b"RaS2"


def in_native_order(header: bytes) -> bytes:
    """Turn a PWG header's numbers to the byte order that CUPS's library uses, or back."""
    numbers = struct.unpack_from(">81I", header, 256)
    return header[:256] + struct.pack("=81I", *numbers) + header[580:]


class Header(NamedTuple):
    """What one page is like."""

    width: int
    height: int
    dpi_across: int
    dpi_down: int
    color_space: int
    color_bits: int
    pixel_bits: int
    is_two_sided: int = 0
    tumbles: int = 0

    @classmethod
    def decode(cls, data: bytes) -> Self:
        return cls(**{name: int.from_bytes(data[at : at + 4]) for name, at in _OFFSETS.items()})

    @property
    def line_bytes(self) -> int:
        return (self.width * self.pixel_bits + 7) // 8

    @property
    def points(self) -> tuple[float, float]:
        return self.width * 72 / self.dpi_across, self.height * 72 / self.dpi_down

    def encode(
        self, media_type: str, paper: str = "", pages: int = 0, turn: tuple[int, int] = (1, 1)
    ) -> bytes:
        """Return the header. `pages` counts the whole document, and `turn` is from `back_turn`."""
        if media_type == APPLE_RASTER:
            sides = (2 if self.tumbles else 3) if self.is_two_sided else 1
            color = self.pixel_bits, self.color_space == SRGB
            return struct.pack(">BBB9xIII8x", *color, sides, self.width, self.height, self.dpi_down)
        header = bytearray(b"PwgRaster".ljust(HEADER_BYTES, b"\0"))
        for name, at in _OFFSETS.items():
            struct.pack_into(">I", header, at, getattr(self, name))
        struct.pack_into(">I8xII", header, 340, 1, *map(round, self.points))  # One copy, and size.
        struct.pack_into(">I", header, 392, self.line_bytes)
        struct.pack_into(">I", header, 420, self.pixel_bits // self.color_bits)
        whole_page = 0, 0, self.width, self.height
        struct.pack_into(">Iii4II", header, 452, pages, *turn, *whole_page, 0xFFFFFF)
        struct.pack_into("63s", header, 1732, paper.encode())
        return bytes(header)
