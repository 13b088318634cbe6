"""Unpacks whatever staff downloaded. Containers are known by content, and nothing is run."""

import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.formats import limits, paths
from drivers.formats.archives import cab, external, folder, self_extractor, tar, zip_file
from drivers.formats.archives.kinds import Kind, identify
from drivers.formats.errors import CannotOpenError, PackageError, UnreadableError
from drivers.formats.printer_files import printer_infs
from drivers.formats.tree import PackageFile, Scratch, Tree

_EXTRACTORS: dict[Kind, Callable[[Path, str, Tree], None]] = {
    Kind.ZIP: zip_file.extract,
    Kind.CABINET: cab.extract,
    Kind.TAR: tar.extract,
    Kind.SEVEN_ZIP: external.extract_7z,
    Kind.RAR: external.extract_rar,
}
# Containers by content, which never hold a driver.
_NOT_WORTH_OPENING = re.compile(r"\.(dll|jar|xps|oxps|docx|xlsx|pptx|apk|sys|mui|\w\w_)$", re.I)


@contextmanager
def unpack(source: Path, name: str = "") -> Iterator[Tree]:
    """A folder's or an archive's files. They are gone once the block ends."""
    name = name or source.name
    with tempfile.TemporaryDirectory(prefix="wprn-unpack-") as temporary:
        tree = Tree(Scratch(Path(temporary)))
        if source.is_dir():
            folder.extract(source, tree)
        else:
            check_upload_size(source.stat().st_size, name)
            _extract(source, name, tree)
        _open_inner_archives(tree, depth=1)
        yield tree


def check_upload_size(size: int, name: str) -> None:
    if size > limits.UPLOAD_BYTES:
        raise PackageError(
            f"{name} is larger than the limit of {limits.UPLOAD_BYTES // limits.GIB} GiB. "
            "Zip only the folder that holds the INF."
        )


def _extract(location: Path, name: str, tree: Tree) -> None:
    kind = identify(location)
    if kind is None:
        raise CannotOpenError(
            f"{name} is not a zip, cab, 7z, RAR, tar or self-extracting exe. "
            "Zip the whole folder that holds the INF, and upload that."
        )
    if kind is not Kind.PROGRAM:
        _EXTRACTORS[kind](location, name, tree)
        return
    kind, start = self_extractor.find_archive(location, name)
    if not start:
        _EXTRACTORS[kind](location, name, tree)
        return
    carved = tree.scratch.new_location()
    with location.open("rb") as program, carved.open("wb") as out:
        program.seek(start)
        shutil.copyfileobj(program, out)
    try:
        _EXTRACTORS[kind](carved, name, tree)
    finally:
        carved.unlink()


def _open_inner_archives(tree: Tree, depth: int) -> None:
    """Replace each inner archive that holds a printer driver by a folder of the same name."""
    driver_folders = tuple(paths.folder_of(file.path) for file, _ in printer_infs(tree))
    for file in tree:
        kind = None if _NOT_WORTH_OPENING.search(file.path) else identify(file.location)
        # Beside an INF or below it, an archive is one of the driver's own files.
        if kind is None or file.path.startswith(driver_folders):
            continue
        try:
            _open_inner_archive(tree, file, depth)
        except CannotOpenError as error:
            if not driver_folders:
                tree.warnings.append(str(error))
        except UnreadableError as error:
            if not driver_folders:
                raise
            # Vendors put locked archives of their tools beside a driver that is whole.
            tree.warnings.append(f"An archive beside the driver is ignored. {error}")


def _open_inner_archive(tree: Tree, archive: PackageFile, depth: int) -> None:
    inner = Tree(tree.scratch)
    _extract(archive.location, archive.path, inner)
    if depth >= limits.NESTING:
        raise PackageError(
            f"Archives are nested past the limit of {limits.NESTING} deep, at {archive.path}. "
            "Unpack the outer ones and upload the innermost."
        )
    _open_inner_archives(inner, depth + 1)
    tree.warnings += inner.warnings
    if any(printer_infs(inner)):
        tree.remove(archive)
        for file in inner:
            tree.adopt(f"{archive.path}/{file.path}", file)
