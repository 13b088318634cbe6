"""Writes the driver's files as a cabinet, which is the part of a .webpnp that printers share."""

import datetime
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from drivers.archives import limits, paths
from drivers.archives.cabinet import CabinetIndex, Compression
from drivers.archives.cabinet_writer import check_capacity, write_cabinet
from drivers.archives.errors import PackageError
from drivers.archives.streams import file_sha256
from drivers.archives.tree import PackageFile, Tree
from drivers.signing.catalog import LineEnds

DAT_NAME, BIN_NAME = "cab_ipp.dat", "cab_ipp.bin"
_DOS_YEARS = range(1980, 2108)
_UNDATED = datetime.date(2000, 1, 1)


class Payload(NamedTuple):
    location: Path
    cabinet: CabinetIndex
    inner_cabinet: str


def write_payload(
    tree: Tree, inf: dict[str, Any], architecture: str, *, whole_folder: bool, as_package: bool
) -> Payload:
    """Write one INF's files for one processor into a cabinet.

    `inf` is that INF's stored findings. With `as_package`, the files go into an inner cabinet
    beside the INF. The result is in the tree's scratch folder, and is deleted with the tree.
    """
    files = _files(tree, inf, architecture, whole_folder)
    date = datetime.date.fromisoformat(inf["date"]) if inf["date"] else _UNDATED
    date = date if date.year in _DOS_YEARS else _UNDATED
    location = tree.scratch.new_location()
    inner_name = ""
    with location.open("wb") as out:
        index = write_cabinet(out, files, date)
    if as_package:
        inf_name = paths.name_of(inf["path"])
        # Name the inner cabinet as Windows does. The DAT file separates cabinet names with
        # semicolons, so unusual characters are replaced.
        stem = re.sub(r"[^a-z0-9._-]", "_", inf_name.lower())[:100]
        inner_name = f"{stem}_{architecture}_{file_sha256(location)[:16]}.cab"
        outer = {inf_name: files[inf_name], inner_name: location}
        location = tree.scratch.new_location()
        with location.open("wb") as out:
            index = write_cabinet(out, outer, date, Compression.STORED)
    return Payload(location, index, inner_name)


def check_buildable(files: Mapping[str, PackageFile]) -> None:
    """Raise PackageError if these files cannot go into a driver download."""
    check_capacity(len(files), sum(file.size for file in files.values()))
    for name in files:
        if _is_reserved(name):
            raise PackageError(
                f"The INF names {name}, a name that Web Point-and-Print keeps for itself. "
                "Get another driver package from the vendor."
            )
        if not paths.fits_in_cabinet(name):
            raise PackageError(
                f"The path {name!r} is longer than a cabinet's limit of "
                f"{limits.CABINET_NAME_BYTES} bytes, or is not a valid file name on Windows. "
                "Remove that file, or get an intact driver package from the vendor."
            )


def whole_folder_of(inf_path: str, tree: Tree) -> dict[str, PackageFile]:
    """Return the files in and below the INF's folder, except those with reserved names."""
    folder = paths.folder_of(inf_path)
    files = {file.path.removeprefix(folder): file for file in tree.below(folder)}
    return {name: file for name, file in files.items() if not _is_reserved(name)}


def _files(tree: Tree, inf: dict[str, Any], architecture: str, whole: bool) -> dict[str, Path]:
    folder = paths.folder_of(inf["path"])
    files = {}
    others = whole_folder_of(inf["path"], tree) if whole else {}
    for name in sorted({*inf["architectures"][architecture]["files"], *others}):
        file = tree.get(folder + name)
        if not file:
            raise PackageError(
                f"{folder + name} cannot be unpacked on this server. Install the same unpacking "
                "programs as on the server that the driver package was uploaded to."
            )
        check_buildable({name: file})  # Uploads before data format 3 were not checked for this.
        files[name] = file.location
        if line_ends := inf["repaired"].get(name):
            files[name] = tree.scratch.new_location()
            files[name].write_bytes(LineEnds(line_ends).apply(file.location.read_bytes()))
    return files


def _is_reserved(name: str) -> bool:
    return paths.fold(name).partition("/")[0] in (DAT_NAME, BIN_NAME)
