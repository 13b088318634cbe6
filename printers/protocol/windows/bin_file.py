"""The BIN file, which holds a printer's settings: [MS-WPRN] 2.2.7.1."""

import struct
from dataclasses import dataclass
from typing import Self

from printers.protocol.errors import FormatError
from printers.protocol.windows.devmode import DevMode
from printers.protocol.windows.registry import (
    PrinterValue,
    read_terminated,
    registry_type,
    terminated,
)

_HEADER = struct.Struct("<II")  # version, count of values
_VERSION = 1
# size, type, key offset, name offset, data offset, data size. UserDevMode has the same shape,
# with zeros for the type, key and name.
RECORD = struct.Struct("<6I")


@dataclass(frozen=True)
class Record:
    size: int
    type: int
    key: bytes
    name: bytes
    data: bytes

    @classmethod
    def read(cls, data: bytes, at: int) -> Self:
        if at + RECORD.size > len(data):
            raise FormatError(f"The file is cut off at byte {len(data)}.")
        size, kind, key_at, name_at, data_at, length = RECORD.unpack_from(data, at)
        if not RECORD.size <= size <= len(data) - at or data_at + length > size:
            raise FormatError(f"The record at byte {at} is cut off, or its sizes are wrong.")
        whole = data[at : at + size]
        return cls(size, kind, whole[key_at:], whole[name_at:], whole[data_at : data_at + length])

    def as_value(self, kind: int) -> PrinterValue:
        key, name = read_terminated(self.key), read_terminated(self.name)
        return PrinterValue(key, name, registry_type(kind), self.data)


@dataclass(frozen=True)
class BinFile:
    devmode: DevMode
    values: tuple[PrinterValue, ...] = ()

    def encode(self) -> bytes:
        records = [_record(0, b"", b"", self.devmode.encode())]
        records += [
            _record(v.type, terminated(v.key), terminated(v.name), v.data) for v in self.values
        ]
        return _HEADER.pack(_VERSION, len(self.values)) + b"".join(records)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        record = Record.read(data, _HEADER.size)
        version, count = _HEADER.unpack_from(data)
        if version != _VERSION:
            raise FormatError(f"The BIN file starts with {version}, not with {_VERSION}.")
        devmode = DevMode.decode(record.data)
        values = []
        at = _HEADER.size + record.size
        for _ in range(count):
            record = Record.read(data, at)
            values.append(record.as_value(record.type))
            at += record.size
        return cls(devmode, tuple(values))


def _record(kind: int, key: bytes, name: bytes, data: bytes) -> bytes:
    key, name = _padded(key), _padded(name)
    body = key + name + _padded(data)
    offsets = (RECORD.size, RECORD.size + len(key)) if key else (0, 0)
    data_at = RECORD.size + len(key) + len(name)
    # Assumed: the record's size counts its padding, and the data's size does not.
    return RECORD.pack(RECORD.size + len(body), kind, *offsets, data_at, len(data)) + body


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 8)
