"""Decodes text whose encoding is not stated: INFs, archives' names, lists and devices' text."""

import codecs
import hashlib
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

ANSI_CODE_PAGES = ("cp1252", "cp1250", "cp932", "gbk", "cp1251", "cp949", "cp950")
OEM_CODE_PAGES = ("cp437", "cp932", "gbk", "cp850", "cp852", "cp866", "cp949", "cp950")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OUR_NAMES = {"gb18030": "gbk", "big5hkscs": "cp950"}  # chardet names the supersets of these.
# A word of two or more bytes that is not ASCII. A double-byte character ends in 0x40 or above.
_FOREIGN_WORD = re.compile(rb"(?<![@-\xff])(?=[@-\xff]{2})[@-\x7f]*+[\x80-\xff][@-\xff]*")
_MOST_WORDS = 100_000


def marked_encoding(data: bytes) -> str:
    """Return the encoding that a byte-order mark states, or "" if the data has no such mark."""
    return next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "")


def detect_encoding(data: bytes, code_pages: Sequence[str] = ANSI_CODE_PAGES) -> str:
    """Return the Python codec of the data: Unicode, or the likeliest of the code pages."""
    if marked := marked_encoding(data):
        return marked
    if b"\0" in data[:512].rstrip(b"\0"):  # Only the whole text shows whether this is UTF-16.
        sample = data
    elif data.isascii():
        return "utf-8"
    else:
        # chardet scores only the first 16 kB, and English keywords would outweigh a few names.
        words = dict.fromkeys(w[0] for w in islice(_FOREIGN_WORD.finditer(data), _MOST_WORDS))
        sample = b"\n".join([b"", *words, b""]) if words else b""
    import chardet  # Imported here, because it is slow to load and most text is ASCII or marked.

    found = chardet.detect(
        sample,
        include_encodings=("utf-8", "utf-16-le", "utf-16-be", *code_pages),
        compat_names=False,
        no_match_encoding=None,
        empty_input_encoding=None,
    )["encoding"]
    return _OUR_NAMES.get(found, found) if found else code_pages[0]


def decode(data: bytes) -> str:
    return data.decode(detect_encoding(data), errors="replace")


@dataclass
class Encodings:
    """Detects the encodings in one driver package, and remembers each by a hash of the text.

    `known` is stored with the package, so its names stay the same if chardet changes its mind.
    """

    known: dict[str, str] = field(default_factory=dict)

    def of_names(self, names: bytes, code_pages: Sequence[str] = ANSI_CODE_PAGES) -> str:
        """Return the encoding of an archive's file names, which are given one on each line."""
        return "utf-8" if names.isascii() else self._remembered(b"\n" + names, code_pages)

    def of_text(self, data: bytes) -> str:
        return marked_encoding(data) or self._remembered(data, ANSI_CODE_PAGES)

    def decode(self, data: bytes, code_page: str = "") -> str:
        """Decode a file, in `code_page` if one is given and the file is not marked or UTF-16."""
        encoding = self.of_text(data)
        if code_page and (encoding == "utf-8" or not encoding.startswith("utf")):
            encoding = code_page
        return data.decode(encoding, errors="replace")

    def _remembered(self, data: bytes, code_pages: Sequence[str]) -> str:
        key = hashlib.sha256(code_pages[0].encode() + data).hexdigest()[:16]
        if key not in self.known:
            self.known[key] = detect_encoding(data, code_pages)
        return self.known[key]


def code_page_named(name: str) -> str:
    """Return the Python codec for a name such as 932, cp932, windows-1250 or shift_jis.

    Raise ValueError unless the name is that of a code page in which an INF can be written.
    """
    name = name.strip()
    with suppress(LookupError, ValueError):
        encoding = codecs.lookup(f"cp{name}" if name.isdecimal() else name).name
        if b"[Version]".decode(encoding) == "[Version]" and "escape" not in encoding:
            b"\xff".decode(encoding, "replace")
            return encoding
    raise ValueError(f"{name!r} is not a code page. Enter one such as 1252, 932 or utf-8.")
