"""Writes the driver's part of a .webpnp, as a cabinet of its own."""

import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from drivers.formats import limits, paths
from drivers.formats.cabinet import Compression, Index
from drivers.formats.cabinet_writer import check_capacity, write_cabinet
from drivers.formats.errors import PackageError
from drivers.formats.signatures import LineEnds
from drivers.formats.streams import file_sha256
from drivers.formats.tree import PackageFile, Tree

DAT_NAME, BIN_NAME = "cab_ipp.dat", "cab_ipp.bin"
_DOS_YEARS = range(1980, 2108)
_UNDATED = datetime.date(2000, 1, 1)


class Payload(NamedTuple):
    location: Path
    cabinet: Index
    inner_cabinet: str


def write_payload(
    tree: Tree, inf: dict[str, Any], architecture: str, *, whole_folder: bool, as_package: bool
) -> Payload:
    """`inf` is one INF's findings. The result lasts as long as the tree."""
    files = _files(tree, inf, architecture, whole_folder)
    date = datetime.date.fromisoformat(inf["date"]) if inf["date"] else _UNDATED
    date = date if date.year in _DOS_YEARS else _UNDATED
    location, inner_name = tree.scratch.new_location(), ""
    with location.open("wb") as out:
        index = write_cabinet(out, files, date)
    if as_package:
        inf_name = paths.name_of(inf["path"])
        # Named as Windows names these. The DAT separates such names by semicolons.
        stem = re.sub(r"[^a-z0-9._-]", "_", inf_name.lower())[:100]
        inner_name = f"{stem}_{architecture}_{file_sha256(location)[:16]}.cab"
        outer = {inf_name: files[inf_name], inner_name: location}
        location = tree.scratch.new_location()
        with location.open("wb") as out:
            index = write_cabinet(out, outer, date, Compression.STORED)
    return Payload(location, index, inner_name)


def check_buildable(files: Mapping[str, PackageFile]) -> None:
    check_capacity(len(files), sum(file.size for file in files.values()))
    for name in files:
        if _is_reserved(name):
            raise PackageError(
                f"The INF names {name}, a name that the protocol keeps for itself. "
                "Get another package from the vendor."
            )
        if not paths.fits_in_cabinet(name):
            raise PackageError(
                f"The path {name!r} is longer than a cabinet's limit of "
                f"{limits.CABINET_NAME_BYTES} bytes, or is no valid file name on Windows. "
                "Remove that file, or get an intact package from the vendor."
            )


def whole_folder_of(inf_path: str, tree: Tree) -> dict[str, PackageFile]:
    folder = paths.folder_of(inf_path)
    files = {file.path.removeprefix(folder): file for file in tree.below(folder)}
    return {name: file for name, file in files.items() if not _is_reserved(name)}


def _files(tree: Tree, inf: dict[str, Any], architecture: str, whole: bool) -> dict[str, Path]:
    folder, files = paths.folder_of(inf["path"]), {}
    others = whole_folder_of(inf["path"], tree) if whole else {}
    for name in sorted({*inf["architectures"][architecture]["files"], *others}):
        file = tree.get(folder + name)
        if not file:
            raise PackageError(
                f"{folder + name} cannot be unpacked here. Install the same extractors as on the "
                "server that took the upload."
            )
        check_buildable({name: file})  # An upload from before format 3 has not been checked.
        files[name] = file.location
        if line_ends := inf["repaired"].get(name):
            files[name] = tree.scratch.new_location()
            files[name].write_bytes(LineEnds(line_ends).apply(file.location.read_bytes()))
    return files


def _is_reserved(name: str) -> bool:
    return paths.fold(name).partition("/")[0] in (DAT_NAME, BIN_NAME)
