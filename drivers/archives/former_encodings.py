"""Repeats the guesses by which packages were read before their encodings were stored with them.

Such a package's findings hold only the names that came of those guesses, and not even all of those.
So only the same guess finds the same files again. Never change this, or use it for a new upload.
"""

import re
import unicodedata
from collections.abc import Sequence

from drivers.archives.text import ANSI_CODE_PAGES, Encodings, marked_encoding

_ANSI = ("cp1252", "cp1250", "cp932", "gbk", "cp1251", "cp949", "cp950")
_OEM = ("cp437", "cp932", "gbk", "cp850", "cp866", "cp949", "cp950")
# The byte ranges of each double-byte code page's everyday characters.
_EVERYDAY = {
    "cp932": ((0x8140, 0x8145), (0x815B, 0x815B), (0x824F, 0x8396), (0x889F, 0x9872)),
    "gbk": ((0xA1A1, 0xA1BF), (0xA3A1, 0xA3FE), (0xB0A1, 0xD7F9)),
    "cp949": ((0xB0A1, 0xC8FE),),
    "cp950": ((0xA140, 0xA17E), (0xA440, 0xC67E)),
}
_HIGH_TRAIL_ONLY = {"gbk", "cp949"}
_EVERYDAY_SYMBOLS = set("®©™°€£§·«»–—‘’“”„…\xa0")
_NON_ASCII_RUN = re.compile(r"[^\x00-\x7f]+")
_SAMPLE_RUNS = 500


class FormerEncodings(Encodings):
    def of_names(self, names: bytes, code_pages: Sequence[str] = ANSI_CODE_PAGES) -> str:
        return _guess(names, _ANSI if code_pages == ANSI_CODE_PAGES else _OEM)

    def of_text(self, data: bytes) -> str:
        if marked := marked_encoding(data):
            return marked
        sample = data[:512]
        even_zeros = sample[::2].count(0)
        odd_zeros = sample[1::2].count(0)
        if max(even_zeros, odd_zeros) > len(sample) / 8:
            return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
        return _guess(data, _ANSI)


def _guess(data: bytes, candidates: Sequence[str]) -> str:
    """Return "utf-8" if the data is UTF-8, else the likeliest candidate. The earlier wins a tie."""
    as_utf8 = data.decode("utf-8", "ignore")
    stray_bytes = len(data) - len(as_utf8.encode())
    # One stray byte must not turn every other letter of a UTF-8 file into two wrong ones.
    if len(as_utf8) - len(as_utf8.encode("ascii", "ignore")) >= 3 * stray_bytes:
        return "utf-8"
    return max(candidates, key=lambda code_page: _likelihood(data, code_page))


def _likelihood(data: bytes, code_page: str) -> float:
    """Return how much the non-ASCII text looks like words in this code page, from -1 to about 1."""
    try:
        text = data.decode(code_page)
    except UnicodeDecodeError:
        return -1
    scores: list[float] = []
    for _, run in zip(range(_SAMPLE_RUNS), _NON_ASCII_RUN.finditer(text), strict=False):
        neighbours = text[max(run.start() - 1, 0) : run.start()] + text[run.end() : run.end() + 1]
        in_latin_word = any(character.isalpha() for character in neighbours)
        word = run[0][:64]
        if code_page in _EVERYDAY:
            weight = 0.6 if in_latin_word and len(word) == 1 else 1
            scores += [weight * _double_byte_score(each, code_page) for each in word]
        else:
            scores += [_single_byte_score(word, at, in_latin_word) for at in range(len(word))]
    likelihood = sum(scores) / max(len(scores), 1)
    # The bytes of Hangul are a subset of those of everyday Chinese. Longer Chinese text would not
    # stay within that subset, so Korean wins a tie.
    return likelihood * 1.01 if code_page == "cp949" and len(scores) >= 8 else likelihood


def _double_byte_score(character: str, code_page: str) -> float:
    code = int.from_bytes(character.encode(code_page, errors="ignore"))
    if code_page in _HIGH_TRAIL_ONLY and code & 0xFF < 0xA1:
        return 0.2
    return 1 if any(low <= code <= high for low, high in _EVERYDAY[code_page]) else 0.3


def _single_byte_score(word: str, at: int, in_latin_word: bool) -> float:
    character = word[at]
    if character in _EVERYDAY_SYMBOLS:
        return 0.9 if len(word) <= 2 else 0.2
    if at and character.isupper() and word[at - 1].islower():
        return 0
    script = unicodedata.name(character, "").partition(" ")[0]
    if script == "LATIN":
        if len(word) > 3:
            return 0.1
        if in_latin_word:
            return 1
        return 0.7 if len(word) == 1 else 0.2
    if script == "CYRILLIC":
        return 0.1 if in_latin_word or len(word) == 1 else 0.95
    return 0
