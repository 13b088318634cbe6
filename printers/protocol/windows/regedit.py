"""Reads the .reg files that regedit and `reg export` write."""

import re
from collections.abc import Iterator

from printers.protocol.errors import FormatError
from printers.protocol.windows.registry import PrinterValue, RegistryType, registry_type, terminated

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
