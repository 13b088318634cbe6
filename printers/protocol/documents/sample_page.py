"""Writes a test page of a few lines, in the languages that printers commonly take."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from printers.protocol.names import search_key

_EXIT_LANGUAGE = b"\x1b%-12345X"


class Language(NamedTuple):
    media_type: str
    write: Callable[[Sequence[str]], bytes]


def _ascii(line: str) -> str:
    """Return the start of a line in printable ASCII.

    No font is sent with the page, and no character may reach the device as a command.
    """
    letters = (each if each.isascii() else search_key(each) for each in line[:70])
    return re.sub(r"[^ -~]", "?", "".join(letters))


def _hex_strings(lines: Sequence[str]) -> list[str]:
    return [f"<{_ascii(line).encode().hex()}>" for line in lines]


def _pdf(lines: Sequence[str]) -> bytes:
    text = (
        "BT /F 14 Tf 24 TL 72 720 Td " + " ".join(f"{s} Tj T*" for s in _hex_strings(lines)) + " ET"
    )
    objects = [
        "<</Type/Catalog/Pages 2 0 R>>",
        "<</Type/Pages/Kids[3 0 R]/Count 1>>",
        # As wide as A4 and as high as Letter, so that it fits on both.
        "<</Type/Page/Parent 2 0 R/MediaBox[0 0 595 792]/Contents 4 0 R"
        "/Resources<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>>>",
        f"<</Length {len(text)}>>\nstream\n{text}\nendstream",
    ]
    body = "%PDF-1.4\n"
    table = "0000000000 65535 f \n"
    for number, content in enumerate(objects, 1):
        table += f"{len(body):010} 00000 n \n"
        body += f"{number} 0 obj\n{content}\nendobj\n"
    count = len(objects) + 1
    trailer = f"trailer\n<</Size {count}/Root 1 0 R>>\nstartxref\n{len(body)}\n%%EOF\n"
    return f"{body}xref\n0 {count}\n{table}{trailer}".encode()


def _postscript(lines: Sequence[str]) -> bytes:
    shown = (
        f"72 {720 - 24 * at} moveto {each} show" for at, each in enumerate(_hex_strings(lines))
    )
    font = "/Helvetica findfont 14 scalefont setfont"
    return "\n".join(["%!PS", font, *shown, "showpage", ""]).encode()


def _text(lines: Sequence[str]) -> bytes:
    return "".join(f"{_ascii(line)}\r\n" for line in lines).encode() + b"\f"


def _pcl(lines: Sequence[str]) -> bytes:
    opening = _EXIT_LANGUAGE + b"@PJL ENTER LANGUAGE=PCL\r\n\x1bE"
    return opening + _text(lines) + b"\x1bE" + _EXIT_LANGUAGE


# The safest first. PostScript and PCL name no paper size, so no device waits for other paper.
LANGUAGES = {
    "POSTSCRIPT": Language("application/postscript", _postscript),
    "PCL": Language("application/vnd.hp-PCL", _pcl),
    "PDF": Language("application/pdf", _pdf),
    "TEXT": Language("text/plain", _text),
}
