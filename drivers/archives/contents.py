"""Checks that a driver package's files are whole, also inside compressed files and cabinets.

PCs get those files as they are, still compressed.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from drivers.archives import cab, cabinet, compressed_files, paths, pe
from drivers.archives.errors import PackageError, UnreadableError
from drivers.archives.tree import PackageFile, Tree

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
_NEVER_EMPTY = (
    ".dll",
    ".exe",
    ".sys",
    ".dl_",
    ".ex_",
    ".sy_",
    ".cab",
    ".cat",
    ".inf",
    ".gpd",
    ".ppd",
)
_LARGEST_PPD = 64 * 1024**2
_PPD_KEYWORD = re.compile(rb"^\*(\w+)", re.MULTILINE)
DAMAGED = "is damaged or cut off"
LFS_FAULT = "is a Git LFS pointer, not the file (download it with Git LFS installed)"


def fault_of(file: PackageFile) -> str:
    """Return what is wrong with a file, worded to follow its name, or "" if nothing is.

    Only some kinds of file must not be empty, as vendors do include empty tag and settings files.
    """
    if not file.size:
        return "is empty" if file.path.lower().endswith(_NEVER_EMPTY) else ""
    return LFS_FAULT if file.starts_with(_LFS_POINTER) else ""


_EXPANDERS = {
    compressed_files.SZDD_SIGNATURE: compressed_files.expand_szdd,
    compressed_files.KWAJ_SIGNATURE: compressed_files.expand_kwaj,
}


@dataclass(frozen=True)
class Source:
    """Where a file that an INF names was found."""

    file: PackageFile
    member: str = ""  # The name of the file inside `file`, if `file` is a source cabinet.


class CabinetSet(NamedTuple):
    """Cabinets that continue each other, in order. Most sets have only one cabinet."""

    files: list[PackageFile]
    absent: str = ""  # The name of a cabinet of the set that the driver package lacks.


class Contents:
    """Opens compressed files and cabinets on demand, and caches the results and the errors."""

    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._scratch = tree.scratch.subfolder()
        self._indexes: dict[PackageFile, cabinet.CabinetIndex | None] = {}
        self._members: dict[PackageFile, dict[str, str]] = {}
        self._sets: dict[PackageFile, CabinetSet] = {}
        self._opened: dict[PackageFile, Tree | None] = {}
        self._damaged: set[PackageFile] = set()
        self.problems: dict[str, None] = {}
        self.unchecked: dict[str, None] = {}  # The problems that are no sign of damage.

    def members(self, file: PackageFile) -> dict[str, str] | None:
        """Return a cabinet's member paths by folded file name, or None if it is not a cabinet.

        The file's content decides that, and not its name. If a cabinet of the set is missing, the
        members that span cabinets are left out.
        """
        if file not in self._members and (index := self._index(file)):
            is_broken = bool(self.set_of(file).absent)
            self._members[file] = {
                paths.fold(paths.name_of(entry.name)): entry.name
                for entry in index.entries
                if entry.folder < cabinet.FIRST_CONTINUED or not is_broken
            }
        return self._members.get(file)

    def set_of(self, file: PackageFile) -> CabinetSet:
        """Return the set to which this cabinet belongs."""
        if file not in self._sets:
            before = self._follow(file, "previous")
            after = self._follow(file, "following")
            files = [*reversed(before.files), file, *after.files]
            self._sets |= dict.fromkeys(files, CabinetSet(files, before.absent or after.absent))
        return self._sets[file]

    def stored_form(self, source: Source) -> PackageFile | None:
        """Return the file, extracted from its source cabinet if it is in one.

        Return None if this server cannot open the cabinet.
        """
        if not source.member:
            return source.file
        opened = self._open(self.set_of(source.file).files[0])
        return opened.get(source.member.replace("\\", "/")) if opened else None

    def installed_form(self, source: Source) -> Path | None:
        """Return the path of the file as Windows installs it, or None if it cannot be expanded."""
        file = self.stored_form(source)
        if file and self._is_compressed(file):
            file = next(iter(self._open(file) or ()), None)
        return file.location if file else None

    def is_damaged(self, source: Source) -> bool:
        """Return whether the file is cut off or corrupt, or the cabinet that holds it is.

        A file that only needs a program which this server lacks is not damaged, but unchecked.
        """
        stored = self.stored_form(source)
        installed = self.installed_form(source)
        if installed is None:
            return (stored or self.set_of(source.file).files[0]) in self._damaged
        if stored and stored.starts_with(cabinet.SIGNATURE) and not self._index(stored):
            return True
        is_cut = pe.is_cut_off(installed) or _is_cut_ppd(installed)
        return is_cut or bool(stored and _is_failed_download(stored.path, installed))

    def _is_compressed(self, file: PackageFile) -> bool:
        """Return whether Windows expands this file when it installs it.

        The content decides, as it does for SetupAPI: some vendors compress x.dll without renaming
        it.
        """
        if not file.starts_with(cabinet.SIGNATURE):
            return file.starts_with(*_EXPANDERS)
        index = None if file.path.lower().endswith(".cab") else self._index(file)
        return file.path.endswith(("_", "$")) or bool(index and len(index.entries) == 1)

    def _index(self, file: PackageFile) -> cabinet.CabinetIndex | None:
        if file not in self._indexes:
            try:
                with file.location.open("rb") as stream:
                    self._indexes[file] = cabinet.read_index(
                        stream, file.path, self._tree.encodings
                    )
            except PackageError:
                self._indexes[file] = None
        return self._indexes[file]

    def _follow(self, first: PackageFile, direction: str) -> CabinetSet:
        """Return the cabinets before or after `first` in its set, the nearest first."""
        files = [first]
        while name := paths.name_of(getattr(self._index(files[-1]), direction, "")):
            found = self._tree.get(paths.folder_of(first.path) + name)
            if not found or found in files or not self._index(found):
                return CabinetSet(files[1:], absent=name)
            files.append(found)
        return CabinetSet(files[1:])

    def _open(self, file: PackageFile) -> Tree | None:
        if file not in self._opened:
            tree = Tree(self._scratch, self._tree.encodings)
            try:
                with file.location.open("rb") as stream:
                    if expand := _EXPANDERS.get(stream.peek(8)[:8]):
                        tree.add("expanded", expand(stream, file.path))
                    else:
                        others = self.set_of(file).files
                        parts = {paths.fold(paths.name_of(f.path)): f.location for f in others}
                        cab.extract(file.location, file.path, tree, parts)
                self._opened[file] = tree
            except UnreadableError as error:
                self._opened[file] = None
                self._damaged.add(file)
                self.problems[str(error)] = None
            except PackageError as error:
                self._opened[file] = None
                self.unchecked[str(error)] = None
                self.problems[str(error)] = None
        return self._opened[file]


def _is_failed_download(name: str, installed: Path) -> bool:
    """Return whether a file with a program's name is a stub, all zeros or a web page."""
    name = name.lower()
    if not name.endswith((".dll", ".exe", ".sys", ".dl_", ".ex_", ".sy_")):
        return False
    with installed.open("rb") as stream:
        start = stream.read(64)
    is_stub = name.endswith("_") and len(start) < len(compressed_files.SZDD_SIGNATURE)
    return is_stub or not start.strip(b"\0") or start.lstrip().startswith(b"<")


def _is_cut_ppd(location: Path) -> bool:
    """Return whether the file is a PPD that stops in a statement, or before its paper sizes.

    A PPD states no length, and has no closing line that all vendors write.
    """
    with location.open("rb") as stream:
        if not stream.peek(16).startswith(b"*PPD-Adobe"):
            return False
        text = stream.read(_LARGEST_PPD).replace(b"\r", b"\n").rstrip(b"\x1a\0")
    keywords = _PPD_KEYWORD.findall(text)
    last_line = text.rpartition(b"\n")[2].strip()
    last_statement = text.rpartition(b"\n*")[2]
    is_comment = last_statement.startswith(b"%")
    stops_in_statement = not is_comment and (
        last_statement.count(b'"') % 2 or re.fullmatch(rb"\*(?!End$)[^:]*:?", last_line)
    )
    brackets = [each for each in keywords if each.endswith((b"OpenUI", b"CloseUI"))]
    # Some vendors leave their last option open, but end its last line.
    stops_in_option = last_line and brackets[-1:] and brackets[-1].endswith(b"OpenUI")
    lacks_papers = b"NickName" in keywords and not {b"PaperDimension", b"Include"} & {*keywords}
    return bool(stops_in_statement or stops_in_option or lacks_papers)
