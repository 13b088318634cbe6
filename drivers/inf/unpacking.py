"""Unpacks whatever staff upload, and those archives inside it that hold a printer INF.

Archives are recognised by content, and no upload is run. An installer may hold several files for
one path, and choose among them as it runs. Each choice becomes a folder, variant-1, variant-2 and
so on, with the whole driver in it.
"""

import os
import re
import shutil
import stat
import tempfile
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from drivers.archives import containers, limits, msi, paths, pe
from drivers.archives.errors import (
    CannotOpenError,
    NotInstalledError,
    PackageError,
    PlainProgramError,
    UnreadableError,
    link_refused,
)
from drivers.archives.kinds import FileKind, identify
from drivers.archives.streams import file_chunks
from drivers.archives.text import Encodings
from drivers.archives.tree import PackageFile, Scratch, Tree
from drivers.archives.windows import Architecture
from drivers.inf.printer_inf import Platform, printer_infs, read_inf


def extract(root: Path, tree: Tree) -> None:
    for name, path in _list(root, tree.scratch).items():
        tree.add(name, file_chunks(path))


def pack(root: Path, destination: Path) -> None:
    """Zip a folder, so that it can be stored like an upload. Equal folders give equal zips."""
    with zipfile.ZipFile(destination, "w") as archive:
        for name, path in _list(root, Scratch(destination.parent)).items():
            member = zipfile.ZipInfo(paths.clean_member_name(name))
            member.file_size = path.stat().st_size
            with path.open("rb") as source, archive.open(member, "w") as out:
                shutil.copyfileobj(source, out)


def _list(root: Path, scratch: Scratch) -> dict[str, Path]:
    files: dict[str, Path] = {}
    size = 0
    waiting = [root]
    while waiting:
        for entry in os.scandir(waiting.pop()):
            path = Path(entry.path)
            status = entry.stat(follow_symlinks=False)
            name = path.relative_to(root).as_posix()
            if stat.S_ISDIR(status.st_mode):
                if not paths.is_clutter(f"{name}/"):
                    waiting.append(path)
            elif stat.S_ISREG(status.st_mode):
                files[name] = path
                size += status.st_size
                scratch.check_room(len(files), size)
            else:
                raise link_refused(name)
    return dict(sorted(files.items()))


# Files whose content may look like an archive, but which never hold a driver.
_NOT_WORTH_OPENING = re.compile(r"\.(dll|jar|xps|oxps|docx|xlsx|pptx|apk|sys|mui|\w\w_)$", re.I)
_INSTALLERS = (FileKind.MSI, FileKind.INSTALL_SHIELD)


@contextmanager
def unpack(
    source: Path,
    name: str = "",
    *,
    installers: bool = True,
    code_page: str = "",
    encodings: Encodings | None = None,
) -> Iterator[Tree]:
    """Yield the files of a folder or an archive. They are deleted when the `with` block ends."""
    name = name or source.name
    with tempfile.TemporaryDirectory(prefix="wprn-unpack-") as temporary:
        tree = Tree(Scratch(Path(temporary)), encodings or Encodings())
        tree.code_page = code_page
        if source.is_dir():
            extract(source, tree)
        else:
            check_upload_size(source.stat().st_size, name)
            containers.extract(source, name, tree, {}, installers)
            adopt(tree)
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
    skipped: list[PackageError] = []
    for file, kind, neighbours in _inner_archives(tree, driver_folders, installers):
        try:
            inner = _open(file, Tree(tree.scratch, tree.encodings), neighbours, depth, installers)
        except PlainProgramError:
            continue
        except CannotOpenError as error:
            if not driver_folders or kind is FileKind.MSI or isinstance(error, NotInstalledError):
                tree.warnings.append(str(error))
        except PackageError as error:
            # Vendors put encrypted archives, and installers of their tools, beside a complete
            # driver. Those must not make the upload fail.
            is_locked = driver_folders and isinstance(error, UnreadableError)
            if not is_locked and kind not in (FileKind.PROGRAM, *_INSTALLERS):
                raise
            skipped.append(error)
        else:
            has_driver = any(printer_infs(inner))
            tree.parts |= inner.parts
            is_about_tools = driver_folders and not has_driver
            # Of the warnings about a vendor's tools, keep only those of `programs.not_installed`.
            tree.warnings += [w for w in inner.warnings if not is_about_tools or "apt install" in w]
            if has_driver:
                tree.remove(file)
                for each in inner:
                    tree.adopt(f"{file.path}/{each.path}", each)
    if skipped and not any(printer_infs(tree)):
        raise skipped[0]
    tree.warnings += [f"An archive beside the driver is ignored. {each}" for each in skipped]


def _inner_archives(
    tree: Tree, driver_folders: tuple[str, ...], installers: bool
) -> Iterator[tuple[PackageFile, FileKind, Mapping[str, Path]]]:
    """Yield each archive that should be opened, with its kind and the files in its folder."""
    # Beside an INF or below it, an archive is one of the driver's own files.
    others = (file for file in tree if not file.path.startswith(driver_folders))
    kinds = {f: identify(f.location) for f in others if not _NOT_WORTH_OPENING.search(f.path)}
    if installers:
        kinds |= dict.fromkeys(_standalone_msis(tree, driver_folders), FileKind.MSI)
    folders = tree.folders()
    # MSIs come first, because an MSI claims the cabinets beside it. Programs come last, because
    # one may use up the size limit.
    for file in sorted(
        kinds, key=lambda f: (kinds[f] is not FileKind.MSI, kinds[f] is FileKind.PROGRAM)
    ):
        kind = kinds[file]
        neighbours = folders[paths.folder_of(file.path)]
        is_wanted = file.location not in tree.parts and (installers or kind not in _INSTALLERS)
        if kind and is_wanted and containers.comes_first(file, kind, neighbours):
            yield file, kind, neighbours


def _standalone_msis(tree: Tree, driver_folders: tuple[str, ...]) -> Iterator[PackageFile]:
    """Yield the MSIs that no printer INF names and that are not in an INF's folder.

    Only their first bytes are checked, so that a cut-off MSI is opened too and is reported.
    """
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
    adopt(inner)
    if depth >= limits.NESTING:
        raise PackageError(
            f"Archives are nested past the limit of {limits.NESTING} levels, at {archive.path}. "
            "Unpack the outer archives and upload the innermost one."
        )
    _open_inner_archives(inner, depth + 1, installers)
    return inner


# The files for one path, by their label and their position among the files with that label.
Choices = dict[tuple[str, int], PackageFile]


def adopt(tree: Tree) -> None:
    """Add an installer's files to the tree. Files that share a path go into variant folders."""
    by_path: dict[str, Choices] = defaultdict(dict)
    ranks: Counter[tuple[str, str]] = Counter()
    for path, file, label in tree.installed:
        if (path := _rooted(path)) and not paths.is_clutter(path):
            key = paths.fold(path)
            ranks[key, label] += 1
            by_path[key][label, ranks[key, label]] = file.renamed(path)
    shared = {key: own for key, own in by_path.items() if len(own) > 1}
    contested = {key for key, own in shared.items() if len({f.sha256 for f in own.values()}) > 1}
    inf_folders = {paths.folder_of(key) for key in by_path if key.endswith(".inf")}
    contested_folders = tuple(f for f in inf_folders if any(key.startswith(f) for key in contested))
    varying = {
        key: own
        for key, own in by_path.items()
        if key in contested or key.startswith(contested_folders)
    }
    for key in by_path:
        if key not in varying:
            file = next(iter(by_path[key].values()))
            tree.adopt(file.path, file)
    labels = list(dict.fromkeys(label for key in sorted(contested) for label in by_path[key]))
    # Outside a driver's folder, extra variants are dropped without an error. They are files such
    # as the translations of a licence.
    if contested_folders and len(labels) > limits.INSTALLER_VARIANTS:
        raise PackageError(
            f"The installer has more than {limits.INSTALLER_VARIANTS} files for the same path. "
            "Install it on a PC, and zip the folder that holds the INF."
        )
    for number, choice in enumerate(labels[: limits.INSTALLER_VARIANTS], 1):
        for file in _variant(varying, contested, choice, tree):
            tree.scratch.spend(1, 0)
            tree.adopt(f"variant-{number}/{file.path}", file)


def _rooted(path: str) -> str:
    """Return an install path as a relative path. A drive such as C: becomes the folder C."""
    path = path.replace("\\", "/").lstrip("/")
    return paths.clean_member_name(path[0] + path[2:] if path[1:3] == ":/" else path)


def _variant(
    varying: dict[str, Choices], contested: set[str], label: tuple[str, int], tree: Tree
) -> list[PackageFile]:
    """Return the files of the variant with this label.

    The order of an installer's files can mislead, so DLLs and programs are chosen to match the
    processor of their INF.
    """
    chosen = {key: own.get(label) or next(iter(own.values())) for key, own in varying.items()}
    wanted: dict[str, Architecture] = {}
    # Take the INFs first, as each decides the processor for the files in its folder.
    for key in sorted(contested, key=lambda key: (not key.endswith(".inf"), key)):
        own = next((each for f, each in wanted.items() if key.startswith(f)), None)
        if key.endswith(".inf"):
            own = _sole_architecture(chosen[key], tree)
        elif own:
            suited = (f for f in (chosen[key], *varying[key].values()) if _processor(f) == own)
            chosen[key] = next(suited, chosen[key])
        if own := own or _processor(chosen[key]):
            wanted.setdefault(paths.folder_of(key), own)
    return list(chosen.values())


def _sole_architecture(file: PackageFile, tree: Tree) -> Architecture | None:
    """Return the processor that an INF offers models for, or None unless there is exactly one."""
    inf = read_inf(file, tree)
    offered = [each for each in Architecture if Platform(inf, each).newest_models()]
    return offered[0] if len(offered) == 1 else None


def _processor(file: PackageFile) -> Architecture | None:
    program = pe.program_at(file.location)
    return program.architecture if program else None
