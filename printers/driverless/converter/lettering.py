"""Draws text in any script, with the server's fonts. Pillow shapes it, and the PDF gets stencils.

The fonts in a form seldom have more than Western letters, so they are only named, not used.
"""

import itertools
import math
import re
import subprocess
import unicodedata
import zlib
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from pikepdf import Matrix, Pdf, Stream
from PIL import Image, ImageDraw, ImageFont, features

from printers.driverless.converter.sources import image
from printers.driverless.order import ConversionError

_DPI = 600
_MOST_PIXELS = 400  # For the height of a letter. Larger letters get a lower resolution.
_MEASURING_PIXELS = 200


class _Face(NamedTuple):
    path: str
    number: int  # Of the face within its file.
    ranges: tuple[range, ...]  # The code points that it has.

    def has(self, text: str) -> bool:
        return all(any(ord(letter) in each for each in self.ranges) for letter in set(text))


@cache
def _faces(pattern: str) -> list[_Face]:
    """Return the server's fonts, the most similar to this fontconfig pattern first."""
    command = [
        "fc-match",
        "--sort",
        "--format",
        "%{file}\t%{index}\t%{color}\t%{charset}\n",
        pattern,
    ]
    faces = []
    for line in subprocess.check_output(command, text=True).splitlines():
        path, number, is_colored, charset = line.split("\t")
        ends = ([int(end, 16) for end in each.split("-")] for each in charset.split())
        if path.lower().endswith((".ttf", ".otf", ".ttc")) and is_colored != "True":
            faces.append(_Face(path, int(number), tuple(range(e[0], e[-1] + 1) for e in ends)))
    return faces


@cache
def _font(path: str, number: int, pixels: float) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(path, pixels, number)


class Lettering:
    """Measures and draws lines of text in the font that is most like a PDF's."""

    def __init__(self, font_name: str) -> None:
        name = font_name.lower()
        family = "Helvetica"
        if re.search("cour|mono|^/co[bo]", name):
            family = "Courier"
        elif re.search("times|georgia|garamond|minion|^/ti[bir]", name):
            family = "Times"
        is_bold, is_italic = re.search("bold|bo$|bi$", name), re.search("italic|oblique|it$", name)
        self._pattern = family + ":bold" * bool(is_bold) + ":italic" * bool(is_italic)

    def _runs(self, line: str) -> list[tuple[_Face, str]]:
        """Return the line's parts with their fonts. Pillow can order only a single part."""
        faces = _faces(self._pattern)
        is_reversed = any(unicodedata.bidirectional(each) in ("R", "AL") for each in line)
        whole = next((each for each in faces if each.has(line)), None)
        if is_reversed and not (whole and features.check("raqm")):
            raise no_font(line)
        if whole:
            return [(whole, line)]
        grouped = itertools.groupby(line, lambda c: next((f for f in faces if f.has(c)), None))
        runs = [(face, "".join(letters)) for face, letters in grouped]
        if missing := "".join(run for face, run in runs if not face):
            raise no_font(missing)
        return [(face, run) for face, run in runs if face]

    def width(self, line: str) -> float:
        """Return the width of a line whose font size is 1."""
        fonts = ((_font(*face[:2], _MEASURING_PIXELS), run) for face, run in self._runs(line))
        return sum(font.getlength(run) for font, run in fonts) / _MEASURING_PIXELS

    def wrapped(self, text: str, width: float) -> Iterator[str]:
        """Yield the text's lines, for a font size of 1. A word that is too long is split."""
        for paragraph in text.split("\n"):
            line = ""
            for word in re.findall(r" *[^ ]+| +", paragraph):
                pieces = word if self.width(word.strip()) > width else [word]
                for piece in pieces:
                    if line and self.width(line + piece) > width:
                        yield line
                        line, piece = "", piece.lstrip()
                    line += piece
            yield line

    def stencils(self, pdf: Pdf, line: str, size: float) -> Iterator[tuple[Stream, Matrix]]:
        """Yield the images of a line whose baseline begins at the origin, with their matrices."""
        pixels = min(size * _DPI / 72, _MOST_PIXELS)
        pen = 0.0
        for face, run in self._runs(line):
            font = _font(*face[:2], pixels)
            left, top, right, bottom = map(math.ceil, font.getbbox(run, anchor="ls"))
            if right > left and bottom > top:
                inked = Image.new("L", (right - left, bottom - top), 255)
                ImageDraw.Draw(inked).text((-left, -top), run, 0, font, anchor="ls")
                data = zlib.compress(inked.convert("1", dither=Image.Dither.NONE).tobytes())
                in_points = Matrix().scaled(size / pixels, size / pixels)
                place = in_points.translated(pen + left, -bottom).scaled(*inked.size)
                yield image(pdf, data, inked.size, ImageMask=True, BitsPerComponent=1), place
            pen += font.getlength(run)


def require_fonts_for(letters: set[str]) -> None:
    if missing := "".join(c for c in letters if not any(f.has(c) for f in _faces("Helvetica"))):
        raise no_font(missing)


def no_font(text: str) -> ConversionError:
    letter = max(text)
    name = unicodedata.name(letter, "unknown").replace("CJK", "Chinese").capitalize()
    what = f"letters ({name.split()[0]})" if letter.isalpha() else f"a symbol ({name.lower()})"
    return ConversionError(
        f"The document has {what} for which neither it nor the server has a font. Print it from a "
        "viewer, or ask your IT staff to install such a font."
    )
