"""Looks inside the compressed files and cabinets of a package. They ship as they are."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from drivers.formats import cabinet, kwaj, paths, pe, szdd
from drivers.formats.archives import cab
from drivers.formats.errors import PackageError, UnreadableError
from drivers.formats.tree import PackageFile, Tree

_EXPANDERS = {szdd.SIGNATURE: szdd.expand, kwaj.SIGNATURE: kwaj.expand}


@dataclass(frozen=True)
class Source:
    """Where a file that an INF names was found."""

    file: PackageFile
    member: str = ""  # Its name inside `file`, if that is a source cabinet.


class CabinetSet(NamedTuple):
    """Cabinets that continue each other, in order. Most stand alone."""

    files: list[PackageFile]
    absent: str = ""  # The name of one that the package lacks.


class Contents:
    def __init__(self, tree: Tree) -> None:
        self._tree, self._scratch = tree, tree.scratch.subfolder()
        self._indexes: dict[PackageFile, cabinet.Index | None] = {}
        self._members: dict[PackageFile, dict[str, str]] = {}
        self._sets: dict[PackageFile, CabinetSet] = {}
        self._opened: dict[PackageFile, Tree | None] = {}
        self._damaged: set[PackageFile] = set()
        self.problems: dict[str, None] = {}
        self.unchecked: dict[str, None] = {}  # The problems that are no sign of damage.

    def members(self, file: PackageFile) -> dict[str, str] | None:
        """A cabinet's paths by folded file name. None if it is no cabinet, whatever its name."""
        if file not in self._members and (index := self._index(file)):
            is_broken = bool(self.set_of(file).absent)
            self._members[file] = {
                paths.fold(paths.name_of(entry.name)): entry.name
                for entry in index.entries
                if entry.folder < cabinet.FIRST_CONTINUED or not is_broken
            }
        return self._members.get(file)

    def set_of(self, file: PackageFile) -> CabinetSet:
        if file not in self._sets:
            before, after = self._follow(file, "previous"), self._follow(file, "following")
            files = [*reversed(before.files), file, *after.files]
            self._sets |= dict.fromkeys(files, CabinetSet(files, before.absent or after.absent))
        return self._sets[file]

    def stored_form(self, source: Source) -> PackageFile | None:
        """The file, taken out of its source cabinet. None if that cannot be opened here."""
        if not source.member:
            return source.file
        opened = self._open(self.set_of(source.file).files[0])
        return opened.get(source.member.replace("\\", "/")) if opened else None

    def installed_form(self, source: Source) -> Path | None:
        """The bytes as Windows installs them. None if they cannot be expanded here."""
        file = self.stored_form(source)
        if file and self._is_compressed(file):
            file = next(iter(self._open(file) or ()), None)
        return file.location if file else None

    def is_damaged(self, source: Source) -> bool:
        """Return whether the file is cut off or corrupt, or the cabinet that holds it is.

        A file that only needs a program which this server lacks is not damaged, but unchecked.
        """
        stored, installed = self.stored_form(source), self.installed_form(source)
        if installed is None:
            return (stored or self.set_of(source.file).files[0]) in self._damaged
        if stored and stored.starts_with(cabinet.SIGNATURE) and not self._index(stored):
            return True
        return pe.is_cut_off(installed) or bool(stored and _is_no_program(stored.path, installed))

    def _is_compressed(self, file: PackageFile) -> bool:
        """SetupAPI goes by content, and some vendors compress x.dll without renaming it."""
        if not file.starts_with(cabinet.SIGNATURE):
            return file.starts_with(*_EXPANDERS)
        index = None if file.path.lower().endswith(".cab") else self._index(file)
        return file.path.endswith(("_", "$")) or bool(index and len(index.entries) == 1)

    def _index(self, file: PackageFile) -> cabinet.Index | None:
        if file not in self._indexes:
            try:
                with file.location.open("rb") as stream:
                    self._indexes[file] = cabinet.read_index(stream, file.path)
            except PackageError:
                self._indexes[file] = None
        return self._indexes[file]

    def _follow(self, first: PackageFile, direction: str) -> CabinetSet:
        files = [first]
        while name := paths.name_of(getattr(self._index(files[-1]), direction, "")):
            found = self._tree.get(paths.folder_of(first.path) + name)
            if not found or found in files or not self._index(found):
                return CabinetSet(files[1:], absent=name)
            files.append(found)
        return CabinetSet(files[1:])

    def _open(self, file: PackageFile) -> Tree | None:
        if file not in self._opened:
            tree = Tree(self._scratch)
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


def _is_no_program(name: str, installed: Path) -> bool:
    """Return whether a file that is named as a program is what a failed download leaves instead."""
    name = name.lower()
    if not name.endswith((".dll", ".exe", ".sys", ".dl_", ".ex_", ".sy_")):
        return False
    with installed.open("rb") as stream:
        start = stream.read(64)
    is_stump = name.endswith("_") and len(start) < len(szdd.SIGNATURE)
    return is_stump or not start.strip(b"\0") or start.lstrip().startswith(b"<")
