"""Reads the settings that `printui /Ss` or regedit exported from a reference PC."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from drivers.archives import text
from printers.protocol.errors import FormatError
from printers.protocol.windows.bin_file import BinFile, Record
from printers.protocol.windows.devmode import DevMode
from printers.protocol.windows.registry import (
    PrinterValue,
    RegistryType,
    check_place,
    read_terminated,
    registry_type,
    terminated,
)

_SIGNATURE = re.compile(r"\s*(Windows Registry Editor Version 5\.00|(REGEDIT4))", re.IGNORECASE)
_QUOTED = r'"((?:[^"\\]|\\.)*+)"'
_ITEM = re.compile(
    rf"""(?:;[^\n]* | \[(?P<key>[^\n]*)\] | (?:@|{_QUOTED})[ \t]*=[ \t]*
         (?: {_QUOTED} | dword:(?P<dword>[0-9a-f]{{1,8}})
           | hex(?:\((?P<type>[0-9a-f]{{1,8}})\))?:(?P<hex>(?:[0-9a-f, \t]|\\[ \t]*\n)*+) )
        )[ \t]*(?:;[^\n]*)?(?:\n\s*|\Z)""",
    re.VERBOSE | re.IGNORECASE | re.DOTALL,
)
_TEXT_IN_HEX = (RegistryType.REG_EXPAND_SZ, RegistryType.REG_MULTI_SZ)


def is_export(content: str) -> bool:
    return bool(_SIGNATURE.match(content))


def read_values(content: str, encoding: str) -> Iterator[PrinterValue]:
    content = re.sub(r"\r\n?", "\n", content).rstrip("\0\x1a \t\n")
    signature = _SIGNATURE.match(content)
    if not signature:
        raise FormatError("The file does not start as a regedit export does.")
    key = ""
    at = len(content) - len(content[signature.end() :].lstrip())
    while at < len(content):
        item = _ITEM.match(content, at)
        try:
            if not item:
                raise ValueError
            if item["key"] is not None:
                key = item["key"]
            elif not item[0].startswith(";"):
                kind, data = _data(item)
                if signature[2] and kind in _TEXT_IN_HEX:  # REGEDIT4 holds these types as ANSI.
                    ansi = "cp1252" if encoding.startswith("utf") else encoding
                    data = data.decode(ansi, "replace").encode("utf-16-le")
                yield PrinterValue(key, _unescape(item[2] or ""), kind, data)
        except ValueError as error:
            line = content.count("\n", 0, at) + 1
            detail = error if isinstance(error, FormatError) else "It is not a key or a value."
            raise FormatError(f"Line {line} cannot be read. {detail}") from None
        at = item.end()


def _data(item: re.Match[str]) -> tuple[RegistryType, bytes]:
    if item["dword"]:
        return RegistryType.REG_DWORD, int(item["dword"], 16).to_bytes(4, "little")
    if item["hex"] is None:
        return RegistryType.REG_SZ, terminated(_unescape(item[3]))
    kind = registry_type(int(item["type"], 16)) if item["type"] else RegistryType.REG_BINARY
    return kind, bytes.fromhex(re.sub(r"[,\\]", " ", item["hex"]))


def _unescape(text: str) -> str:
    return re.sub(r'\\([\\"])', r"\1", text)


LARGEST_EXPORT = 8 * 1024**2
# Offsets of the first record and of the values, the count of values, offsets of two DEVMODEs,
# the offset of PRINTER_INFO_2, and three more. Seen in one export; there is no specification.
_PRINTUI_HEADER = struct.Struct("<6Q24x")
_PRINTUI_TYPE_SHIFT = 6
_DRIVER_NAME_POINTER = slice(16, 20)
# These keys describe the reference PC, its ports and its devices, not the driver.
_ABOUT_THE_PC = ("dsspooler", "pnpdata")
_PRINTER_KEY = re.compile(r"(?i).*?\\Print\\Printers\\([^\\]+)(?:\\(.+))?")


@dataclass(frozen=True)
class ReferenceSettings:
    settings: BinFile
    driver_name: str
    left_out: tuple[PrinterValue, ...]


def read_export(data: bytes) -> ReferenceSettings:
    if len(data) > LARGEST_EXPORT:
        raise FormatError(f"The file is larger than the limit of {LARGEST_EXPORT >> 20} MiB.")
    if data.startswith(_PRINTUI_HEADER.size.to_bytes(8, "little")):
        return _from_printui(data)
    if is_export(content := text.decode(data)):
        return _from_regedit(content, text.detect_encoding(data))
    raise FormatError("The file is not a settings export. Make one with printui /Ss or reg export.")


def _from_printui(data: bytes) -> ReferenceSettings:
    if len(data) < _PRINTUI_HEADER.size:
        raise FormatError("The export is cut off.")
    _, at, count, *devmodes, info_at = _PRINTUI_HEADER.unpack_from(data)
    values = []
    for _ in range(count):
        record = Record.read(data, at)
        values.append(record.as_value(record.type - _PRINTUI_TYPE_SHIFT))
        at += record.size
    found = [Record.read(data, offset).data for offset in devmodes if offset]
    driver_name = ""
    if info_at:
        info = Record.read(data, info_at).data
        if name_at := int.from_bytes(info[_DRIVER_NAME_POINTER], "little"):
            with suppress(FormatError):  # The name is only a hint, and this layout is inferred.
                driver_name = read_terminated(info[name_at:])
    return _assemble(next(filter(None, found), b""), values, driver_name)


def _from_regedit(content: str, encoding: str) -> ReferenceSettings:
    printers: dict[str, list[PrinterValue]] = {}
    for value in read_values(content, encoding):
        if found := _PRINTER_KEY.fullmatch(value.key):
            below = PrinterValue(found[2] or "", value.name, value.type, value.data)
            printers.setdefault(found[1].lower(), []).append(below)
    if len(printers) != 1:
        raise FormatError(
            f"The export holds {len(printers)} printers. Export the key of exactly one, under "
            r"HKEY_LOCAL_MACHINE\SYSTEM\CurrentControlSet\Control\Print\Printers."
        )
    (values,) = printers.values()
    own = {value.name.lower(): value for value in values if not value.key}
    devmode, driver = own.get("default devmode"), own.get("printer driver")
    return _assemble(
        devmode.data if devmode else b"",
        [value for value in values if value.key],
        driver.text if driver else "",
    )


def _assemble(devmode: bytes, values: list[PrinterValue], driver_name: str) -> ReferenceSettings:
    """Return the settings, with the values that describe the reference PC set apart."""
    if not devmode and not values:
        raise FormatError("The export holds no default settings and no driver values.")
    kept: list[PrinterValue] = []
    left_out: list[PrinterValue] = []
    for value in values:
        check_place(value.key, value.name)
        about_the_pc = value.key.lower().partition("\\")[0] in _ABOUT_THE_PC
        if about_the_pc:
            left_out.append(value)
        else:
            kept.append(value)
    settings = BinFile(DevMode.decode(devmode) if devmode else DevMode.plain(), tuple(kept))
    return ReferenceSettings(settings, driver_name, tuple(left_out))
