"""Unpacks Windows Installer (MSI) files. msiinfo reads the tables that name the files."""

import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

from drivers.archives import cab, limits, paths, programs
from drivers.archives.errors import UnreadableError, damaged
from drivers.archives.streams import read_chunks
from drivers.archives.tree import Installed, Tree

SIGNATURE = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
_PACKAGE_CLASS = bytes.fromhex("84100c0000000000c000000000000046")
_IS_64_BIT = 256
Record = dict[str, str]


def is_package(stream: BinaryIO, start: int = 0) -> bool:
    """Return whether an MSI starts at this offset.

    Office documents are compound files too ([MS-CFB]), so the class of the root entry decides.
    """
    stream.seek(start)
    header = stream.read(52)
    if len(header) < 52 or not header.startswith(SIGNATURE):
        return False
    shift, first_directory = struct.unpack_from("<H16xI", header, 30)
    if shift not in (9, 12):
        return False
    stream.seek(start + ((first_directory + 1) << shift) + 80)
    return stream.read(16) == _PACKAGE_CLASS


def extract(location: Path, name: str, tree: Tree, neighbours: Mapping[str, Path]) -> None:
    program = programs.require("msiinfo", name, "an MSI package")
    package = str(location.absolute())
    present = programs.output_of([program, "tables", package], name).decode().split()

    def table(title: str) -> list[Record]:
        if title not in present:
            return []
        exported = programs.output_of([program, "export", package, title], name)
        header, *lines = exported.decode(errors="replace").split("\r\n")
        return [dict(zip(header.split("\t"), x.split("\t"), strict=False)) for x in lines[2:] if x]

    cabinets = {}
    for source in dict.fromkeys(filter(None, (row.get("Cabinet") for row in table("Media")))):
        if source.startswith("#"):
            with programs.piped([program, "extract", package, source[1:]], name) as stream:
                stored = tree.scratch.store("", read_chunks(stream))
            cabinets[paths.fold(source[1:])] = stored.location
        elif paths.fold(source) in neighbours:
            cabinets[paths.fold(source)] = neighbours[paths.fold(source)]
            tree.parts.add(cabinets[paths.fold(source)])
        else:
            raise UnreadableError(f"{name} keeps its files in {source}. Upload a zip of both.")
    by_key = Tree(tree.scratch, tree.encodings)
    for source, cabinet in cabinets.items():
        if not cab.continues_a_set(cabinet):
            cab.extract(cabinet, f"{name}/{source}", by_key, cabinets)
    folders = {row.get("Directory", ""): row for row in table("Directory")}
    components = {row.get("Component", ""): row for row in table("Component")}
    try:
        tree.installed += _installed(table("File"), components, folders, by_key)
    except (KeyError, ValueError) as error:
        raise damaged(name, "its tables do not agree") from error


def _installed(
    files: list[Record], components: dict[str, Record], folders: dict[str, Record], by_key: Tree
) -> Iterator[Installed]:
    for row in sorted(files, key=lambda row: int(row["Sequence"])):
        # A file that is in no cabinet is stored beside the MSI, and so is already in the upload.
        if file := by_key.get(row["File"]):
            component = components[row["Component_"]]
            path = f"{_folder(component['Directory_'], folders)}/{_long_name(row['FileName'])}"
            label = f"{int(component['Attributes']) & _IS_64_BIT} {component['Condition']}"
            yield Installed(path, file, label)


def _folder(key: str, folders: dict[str, Record]) -> str:
    """Return the path of the folder that has this key in the Directory table."""
    parts: list[str] = []
    while (parent := folders[key]["Directory_Parent"]) not in ("", key):
        if len(parts) > limits.PATH_CHARACTERS:
            raise ValueError("The folders form a circle.")
        own = _long_name(folders[key]["DefaultDir"].partition(":")[0])
        # Windows' own folders are all called ".", and only their keys tell them apart.
        parts.append(key if own == "." and not folders[parent]["Directory_Parent"] else own)
        key = parent
    return "/".join(reversed(parts))


def _long_name(names: str) -> str:
    """Return the long name from an MSI's "SHORT~1|Long name"."""
    return names.rpartition("|")[2]
