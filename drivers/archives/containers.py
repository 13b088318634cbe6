"""Opens one archive or installer, of any supported kind."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from drivers.archives import cab, installers, kinds, msi, programs, tar, zip_file
from drivers.archives.contents import fault_of
from drivers.archives.errors import CannotOpenError
from drivers.archives.installers import Neighbours
from drivers.archives.kinds import FileKind, identify
from drivers.archives.streams import read_exactly
from drivers.archives.tree import PackageFile, Tree

_IN_ONE_FILE: dict[FileKind, Callable[[Path, str, Tree], None]] = {
    FileKind.ZIP: zip_file.extract,
    FileKind.TAR: tar.extract,
    FileKind.SEVEN_ZIP: partial(programs.extract_with_seven_zip, "7z"),
    FileKind.RAR: programs.extract_rar,
    FileKind.NSIS: installers.extract_nsis,
}
_IN_PARTS: dict[FileKind, Callable[[Path, str, Tree, Neighbours], None]] = {
    FileKind.CABINET: cab.extract,
    FileKind.MSI: msi.extract,
    FileKind.INNO_SETUP: installers.extract_inno,
    FileKind.INSTALL_SHIELD: installers.extract_install_shield,
}


def extract(
    location: Path, name: str, tree: Tree, neighbours: Neighbours, opens_installers: bool
) -> None:
    """Add the files of an archive, installer or self-extracting program to the tree."""
    kind = identify(location)
    start = 0
    if kind is None:
        file = PackageFile("", location, location.stat().st_size)
        if file.starts_with(msi.SIGNATURE):
            raise CannotOpenError(f"{name} is not an MSI file, or is cut off. Download it again.")
        if fault := fault_of(file):
            raise CannotOpenError(f"{name} {fault}.")
        raise CannotOpenError(
            f"{name} is not a zip, cab, 7z, RAR, tar or installer. "
            "Zip the whole folder that holds the INF, and upload that."
        )
    if kind is FileKind.PROGRAM:
        kind, start = kinds.find_archive(location, name, installers=opens_installers)
    if not start:
        _extract(kind, location, name, tree, neighbours)
    elif kind is FileKind.MSI:
        _add_embedded_msis(location, tree)
    else:
        carved = tree.scratch.new_location()
        with location.open("rb") as program, carved.open("wb") as out:
            program.seek(start)
            shutil.copyfileobj(program, out)
        try:
            _extract(kind, carved, name, tree, neighbours)
        finally:
            carved.unlink()


def comes_first(file: PackageFile, kind: FileKind, neighbours: Neighbours) -> bool:
    """Return False for a later part of a set, because a set is opened from its first file."""
    if kind is FileKind.INSTALL_SHIELD:
        return installers.leads_install_shield_set(file.path, neighbours)
    return kind is not FileKind.CABINET or not cab.continues_a_set(file.location)


def _extract(kind: FileKind, location: Path, name: str, tree: Tree, neighbours: Neighbours) -> None:
    if kind in _IN_PARTS:
        _IN_PARTS[kind](location, name, tree, neighbours)
    else:
        _IN_ONE_FILE[kind](location, name, tree)


def _add_embedded_msis(location: Path, tree: Tree) -> None:
    starts = kinds.embedded_packages(location)
    with location.open("rb") as program:
        for number, stop in enumerate([*starts[1:], location.stat().st_size]):
            start = program.seek(starts[number])
            tree.add(f"package-{number + 1}.msi", read_exactly(program, stop - start))
