"""Unpacks whatever staff downloaded. Containers are known by content, and nothing is run.

Read `kinds` and `containers`, which open one file, and then this module, which opens those inside
it. `self_extractor` looks into programs. `zip_file`, `cab`, `tar` and `folder` need no help;
`external`, `installers` and `msi` run `programs`. `variants` keeps files that share a path.
"""

import re
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from drivers.formats import limits, paths
from drivers.formats.archives import containers, folder, msi
from drivers.formats.archives.kinds import Kind, identify
from drivers.formats.errors import (
    CannotOpenError,
    NotInstalledError,
    PackageError,
    PlainProgramError,
    UnreadableError,
)
from drivers.formats.printer_files import printer_infs
from drivers.formats.tree import PackageFile, Scratch, Tree

# Containers by content, which never hold a driver.
_NOT_WORTH_OPENING = re.compile(r"\.(dll|jar|xps|oxps|docx|xlsx|pptx|apk|sys|mui|\w\w_)$", re.I)
_INSTALLERS = (Kind.MSI, Kind.INSTALL_SHIELD)


@contextmanager
def unpack(
    source: Path, name: str = "", *, installers: bool = True, code_page: str = ""
) -> Iterator[Tree]:
    """A folder's or an archive's files. They are gone once the block ends."""
    name = name or source.name
    with tempfile.TemporaryDirectory(prefix="wprn-unpack-") as temporary:
        tree = Tree(Scratch(Path(temporary)))
        tree.code_page = code_page
        if source.is_dir():
            folder.extract(source, tree)
        else:
            check_upload_size(source.stat().st_size, name)
            containers.extract(source, name, tree, {}, installers)
        _open_inner_archives(tree, 1, installers)
        yield tree


def check_upload_size(size: int, name: str) -> None:
    if size > limits.UPLOAD_BYTES:
        raise PackageError(
            f"{name} is larger than the limit of {limits.UPLOAD_BYTES // limits.GIB} GiB. "
            "Zip only the folder that holds the INF."
        )


def _open_inner_archives(tree: Tree, depth: int, installers: bool) -> None:
    """Replace each inner archive that holds a printer driver by a folder of the same name."""
    driver_folders = tuple(paths.folder_of(file.path) for file, _ in printer_infs(tree))
    passed_over: list[PackageError] = []
    for file, kind, neighbours in _inner_archives(tree, driver_folders, installers):
        try:
            inner = _open(file, Tree(tree.scratch), neighbours, depth, installers)
        except PlainProgramError:
            continue
        except CannotOpenError as error:
            if not driver_folders or kind is Kind.MSI or isinstance(error, NotInstalledError):
                tree.warnings.append(str(error))
        except PackageError as error:
            # Vendors put locked archives, and installers of their tools, beside a whole driver.
            is_locked = driver_folders and isinstance(error, UnreadableError)
            if not is_locked and kind not in (Kind.PROGRAM, *_INSTALLERS):
                raise
            passed_over.append(error)
        else:
            has_driver = any(printer_infs(inner))
            tree.parts |= inner.parts
            is_about_tools = driver_folders and not has_driver
            tree.warnings += [w for w in inner.warnings if not is_about_tools or "apt install" in w]
            if has_driver:
                tree.remove(file)
                for each in inner:
                    tree.adopt(f"{file.path}/{each.path}", each)
    if passed_over and not any(printer_infs(tree)):
        raise passed_over[0]
    tree.warnings += [f"An archive beside the driver is ignored. {each}" for each in passed_over]


def _inner_archives(
    tree: Tree, driver_folders: tuple[str, ...], installers: bool
) -> Iterator[tuple[PackageFile, Kind, Mapping[str, Path]]]:
    # Beside an INF or below it, an archive is one of the driver's own files.
    others = (file for file in tree if not file.path.startswith(driver_folders))
    kinds = {f: identify(f.location) for f in others if not _NOT_WORTH_OPENING.search(f.path)}
    if installers:
        kinds |= dict.fromkeys(_packages_of_their_own(tree, driver_folders), Kind.MSI)
    folders = tree.folders()
    # An MSI claims the cabinets beside it. A program may use up the room, and so comes last.
    for file in sorted(kinds, key=lambda f: (kinds[f] is not Kind.MSI, kinds[f] is Kind.PROGRAM)):
        kind, neighbours = kinds[file], folders[paths.folder_of(file.path)]
        is_wanted = file.location not in tree.parts and (installers or kind not in _INSTALLERS)
        if kind and is_wanted and containers.comes_first(file, kind, neighbours):
            yield file, kind, neighbours


def _packages_of_their_own(tree: Tree, driver_folders: tuple[str, ...]) -> Iterator[PackageFile]:
    """MSIs that no INF names or lies beside. Known by signature, so a cut-off one is reported."""
    named = [f for f in tree if f.path.lower().endswith(".msi") and f.starts_with(msi.SIGNATURE)]
    infs = [file.location.read_bytes().lower() for file, _ in printer_infs(tree)] if named else []
    for file in named:
        name = paths.name_of(file.path).lower()
        is_copied = any(name.encode(code) in inf for inf in infs for code in ("utf-8", "utf-16-le"))
        if not is_copied and paths.folder_of(file.path) not in driver_folders:
            yield file


def _open(
    archive: PackageFile, inner: Tree, neighbours: Mapping[str, Path], depth: int, installers: bool
) -> Tree:
    containers.extract(archive.location, archive.path, inner, neighbours, installers)
    if depth >= limits.NESTING:
        raise PackageError(
            f"Archives are nested past the limit of {limits.NESTING} deep, at {archive.path}. "
            "Unpack the outer ones and upload the innermost."
        )
    _open_inner_archives(inner, depth + 1, installers)
    return inner
