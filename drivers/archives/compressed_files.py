"""Expands the two formats of compress.exe, in which x.dl_ files come: SZDD and the rarer KWAJ.

libmspack's documentation describes them.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from itertools import groupby
from typing import BinaryIO

from drivers.archives.errors import damaged
from drivers.archives.limits import READ_CHUNK
from drivers.archives.streams import read_chunks

SZDD_SIGNATURE = b"SZDD\x88\xf0\x27\x33"
_HEADER_BYTES = 14
_WINDOW = 4096
_LONGEST_GROUP = 17


def _steps(flags: int) -> tuple[int, ...]:
    """Return the steps that a flag byte stands for: n for n literals, 0 for a back-reference."""
    steps: list[int] = []
    for is_literal, run in groupby(flags >> bit & 1 for bit in range(8)):
        count = len(list(run))
        steps += [count] if is_literal else [0] * count
    return tuple(steps)


_STEPS = [_steps(flags) for flags in range(256)]


def expand_szdd(stream: BinaryIO, name: str) -> Iterator[bytes]:
    header = stream.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES or not header.startswith(SZDD_SIGNATURE):
        raise damaged(name, "its SZDD header is not valid")
    left = int.from_bytes(header[10:], "little")
    for chunk in decompress(stream):
        yield chunk[:left]
        left -= len(chunk)
        if left <= 0:
            return
    if left:
        raise damaged(name, "it ends early")


def decompress(stream: BinaryIO, ring_start: int = -16) -> Iterator[bytes]:
    """Yield the expansion of LZSS data that has no header.

    `ring_start` is the position in the ring buffer at which the first byte is written.
    """
    # `out` is trimmed only by whole windows, so that a ring position follows from `len(out)`.
    out = bytearray(b" " * _WINDOW)
    data = b""
    while (fresh := stream.read(READ_CHUNK)) or data:
        data += fresh
        sent = len(out)
        stop = len(data) - (_LONGEST_GROUP if fresh else 0)
        data = data[_decode(data, stop, out, ring_start) :]
        yield bytes(out[sent:])
        del out[: (len(out) // _WINDOW - 1) * _WINDOW]


def _decode(data: bytes, stop: int, out: bytearray, ring_start: int) -> int:
    """Decode the groups that start before `stop` into `out`. Return where the next one starts."""
    at = 0
    try:
        while at < stop:
            at += 1
            for literals in _STEPS[data[at - 1]]:
                if literals:
                    out += data[at : at + literals]
                    at += literals
                    continue
                high = data[at + 1]
                length = (high & 15) + 3
                back = (len(out) + ring_start - 1 - (data[at] | high >> 4 << 8)) % _WINDOW + 1
                at += 2
                if back > length:
                    out += out[-back : length - back]
                else:
                    out += (out[-back:] * length)[:length]
    except IndexError:  # The last group is rarely full.
        return len(data)
    return at


KWAJ_SIGNATURE = b"KWAJ\x88\xf0\x27\xd1"
_HEADER = struct.Struct("<8sHHH")  # signature, method, offset of the data, flags
_HAS_LENGTH = 1
_INVERTED = bytes(range(255, -1, -1))
_MSZIP_BLOCK = 0x8000
_LONGEST_LITERAL_RUN = 32


def expand_kwaj(stream: BinaryIO, name: str) -> Iterator[bytes]:
    try:
        signature, method, data_at, flags = _HEADER.unpack(stream.read(_HEADER.size))
        left = int.from_bytes(stream.read(4), "little") if flags & _HAS_LENGTH else None
        if signature != KWAJ_SIGNATURE or method not in _METHODS or data_at < _HEADER.size:
            raise ValueError
        stream.seek(data_at)
        for chunk in _METHODS[method](stream):
            yield chunk[:left]
            left = None if left is None else max(left - len(chunk), 0)
    except (struct.error, ValueError, zlib.error) as error:
        raise damaged(name, "its KWAJ data is not valid") from error
    if left:
        raise damaged(name, "it ends early")


def _mszip(stream: BinaryIO) -> Iterator[bytes]:
    history = b""
    while size := int.from_bytes(stream.read(2), "little"):
        inflater = zlib.decompressobj(-zlib.MAX_WBITS, zdict=history)
        block = inflater.decompress(stream.read(size)[2:], _MSZIP_BLOCK)
        history = (history + block)[-_MSZIP_BLOCK:]
        yield block


class _Bits:
    """Reads a stream bit by bit, highest bit first. Raises EOFError at the end of the data."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._value = 0
        self._count = 0

    def read(self, count: int) -> int:
        while self._count < count:
            if not (byte := self._stream.read(1)):
                raise EOFError
            self._value = self._value << 8 | byte[0]
            self._count += 8
        self._count -= count
        taken, self._value = divmod(self._value, 1 << self._count)
        return taken

    def symbol(self, codes: dict[int, int]) -> int:
        code = 1  # A leading 1 bit keeps codes of different lengths apart.
        while (code := code << 1 | self.read(1)) not in codes:
            if code >> 16:
                raise ValueError
        return codes[code]


def _codes(bits: _Bits, encoding: int, count: int) -> dict[int, int]:
    """Read the code lengths of `count` symbols, and return the symbols by canonical Huffman code.

    The lengths come in one of four encodings.
    """
    lengths = [count.bit_length() - 1] * count if encoding == 0 else [bits.read(4)]
    while len(lengths) < count:
        step = _length_step(bits, encoding)
        lengths.append(bits.read(4) if step is None else lengths[-1] + step)
    codes = {}
    code = 0
    for length in range(1, 17):
        for symbol in (each for each in range(count) if lengths[each] == length):
            codes[1 << length | code] = symbol
            code += 1
        code <<= 1
    return codes


def _length_step(bits: _Bits, encoding: int) -> int | None:
    """Read how a code length differs from the one before. None means that it follows in full."""
    if encoding == 1:
        if not bits.read(1):
            return 0
        return None if bits.read(1) else 1
    if encoding == 2:
        return (-1, 0, 1, None)[bits.read(2)]
    return None


def _huffman(stream: BinaryIO) -> Iterator[bytes]:
    bits = _Bits(stream)
    out = bytearray(b" " * _WINDOW)
    try:
        encodings = [bits.read(4) for _ in range(6)]
        lengths, lengths_after_run, runs, distances, literals = [
            _codes(bits, encoding, count)
            for encoding, count in zip(encodings, (16, 16, 32, 64, 256), strict=False)
        ]
        table = lengths
        while True:
            if length := bits.symbol(table):
                back = (bits.symbol(distances) << 6 | bits.read(6)) or _WINDOW
                out += (out[-back:][: length + 2] * (length + 2))[: length + 2]
                table = lengths
            else:
                run = bits.symbol(runs) + 1
                table = lengths if run == _LONGEST_LITERAL_RUN else lengths_after_run
                for _ in range(run):
                    out.append(bits.symbol(literals))
            if len(out) > READ_CHUNK:
                yield bytes(out[_WINDOW:])
                del out[:-_WINDOW]
    except EOFError:
        yield bytes(out[_WINDOW:])


_METHODS: dict[int, Callable[[BinaryIO], Iterator[bytes]]] = {
    0: read_chunks,
    1: lambda stream: (chunk.translate(_INVERTED) for chunk in read_chunks(stream)),
    2: lambda stream: decompress(stream, ring_start=-18),
    3: _huffman,
    4: _mszip,
}
