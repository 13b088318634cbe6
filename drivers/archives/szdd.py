"""Expands SZDD, the usual format of compress.exe, in which many x.dl_ files come."""

from collections.abc import Iterator
from itertools import groupby
from typing import BinaryIO

from drivers.archives.errors import damaged
from drivers.archives.limits import READ_CHUNK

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
