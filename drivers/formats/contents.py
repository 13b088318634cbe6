"""Looks inside the compressed files and cabinets of a package. They ship as they are."""

from dataclasses import dataclass
from pathlib import Path

from drivers.formats import cabinet, paths, szdd
from drivers.formats.archives import cab
from drivers.formats.errors import PackageError
from drivers.formats.tree import PackageFile, Tree


@dataclass(frozen=True)
class Source:
    """Where a file that an INF names was found."""

    file: PackageFile
    member: str = ""  # Its name inside `file`, if that is a source cabinet.


class Contents:
    def __init__(self, tree: Tree) -> None:
        self._scratch = tree.scratch.subfolder()
        self._members: dict[PackageFile, dict[str, str] | None] = {}
        self._opened: dict[PackageFile, Tree | None] = {}
        self.problems: dict[str, None] = {}

    def members(self, file: PackageFile) -> dict[str, str] | None:
        """A cabinet's paths by folded file name. None if it is no cabinet, whatever its name."""
        if file not in self._members:
            try:
                with file.location.open("rb") as stream:
                    names = [entry.name for entry in cabinet.read_index(stream, file.path).entries]
                self._members[file] = {paths.fold(paths.name_of(name)): name for name in names}
            except PackageError:
                self._members[file] = None
        return self._members[file]

    def installed_form(self, source: Source) -> Path | None:
        """The bytes as Windows installs them. None if they cannot be expanded here."""
        file: PackageFile | None = source.file
        if source.member:
            opened = self._open(source.file)
            file = opened.get(source.member.replace("\\", "/")) if opened else None
        if file and file.path.endswith(("_", "$")) and _is_compressed(file):
            file = next(iter(self._open(file) or ()), None)
        return file.location if file else None

    def _open(self, file: PackageFile) -> Tree | None:
        if file not in self._opened:
            tree = Tree(self._scratch)
            try:
                with file.location.open("rb") as stream:
                    if stream.peek(8).startswith(szdd.SIGNATURE):
                        tree.add("expanded", szdd.expand(stream, file.path))
                    else:
                        cab.extract(file.location, file.path, tree)
                self._opened[file] = tree
            except PackageError as error:
                self._opened[file] = None
                self.problems[str(error)] = None
        return self._opened[file]


def _is_compressed(file: PackageFile) -> bool:
    with file.location.open("rb") as stream:
        return stream.read(8).startswith((szdd.SIGNATURE, cabinet.SIGNATURE))
