"""The files of an unpacked package."""

import hashlib
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from drivers.formats import limits, paths
from drivers.formats.errors import PackageError
from drivers.formats.streams import file_sha256, in_parallel


@dataclass(frozen=True, init=False)
class PackageFile:
    path: str
    location: Path
    size: int

    def __init__(self, path: str, location: Path, size: int, sha256: str = "") -> None:
        known = {"sha256": sha256} if sha256 else {}
        vars(self).update(path=path, location=location, size=size, **known)

    @cached_property
    def sha256(self) -> str:
        """Not worked out beforehand, because a build needs none."""
        return file_sha256(self.location)

    def renamed(self, path: str) -> "PackageFile":
        return PackageFile(path, self.location, self.size)

    def starts_with(self, *marks: bytes) -> bool:
        with self.location.open("rb") as stream:
            return stream.read(max(map(len, marks))).startswith(marks)


class Scratch:
    """A temporary folder with a budget.

    Stored files get numbers for names. Only outside programs' folders hold a package's own.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers = itertools.count()
        self._files = 0
        self._bytes = 0
        self._spending = threading.Lock()

    def new_location(self) -> Path:
        return self._folder / str(next(self._numbers))

    @property
    def room(self) -> int:
        return limits.EXPANDED_BYTES - self._bytes

    def check_room(self, files: int, size: int) -> None:
        if self._files + files > limits.FILE_COUNT:
            raise PackageError(
                f"The package holds more than the limit of {limits.FILE_COUNT:,} files. "
                "Zip only the folder that holds the INF."
            )
        if self._bytes + size > limits.EXPANDED_BYTES:
            raise PackageError(
                f"The package expands past the limit of {limits.EXPANDED_BYTES // limits.GIB} GiB. "
                "Zip only the folder that holds the INF."
            )

    def spend(self, files: int, size: int) -> None:
        with self._spending:
            self.check_room(files, size)
            self._files += files
            self._bytes += size

    def subfolder(self) -> "Scratch":
        """A scratch folder with a budget of its own."""
        folder = self.new_location()
        folder.mkdir()
        return Scratch(folder)

    def store(self, path: str, chunks: Iterable[bytes]) -> PackageFile:
        self.spend(1, 0)
        location = self.new_location()
        with location.open("wb") as out:
            for chunk in chunks:
                self.spend(0, len(chunk))
                out.write(chunk)
            return PackageFile(path, location, out.tell())


class Tree:
    """Files by path, found in any letter case."""

    def __init__(self, scratch: Scratch) -> None:
        self.scratch = scratch
        self.warnings: list[str] = []
        self.code_page = ""  # Of the INFs that have no byte-order mark, if staff have named it.
        self.parts: set[Path] = set()  # What lay beside the container and belonged to it.
        self._files: dict[str, PackageFile] = {}
        self._folders: dict[str, str] = {"": ""}

    def __iter__(self) -> Iterator[PackageFile]:
        return iter([self._files[key] for key in sorted(self._files)])

    def get(self, path: str) -> PackageFile | None:
        return self._files.get(paths.fold(path))

    def below(self, folder: str) -> list[PackageFile]:
        return [file for file in self if file.path.startswith(folder)]

    def folders(self) -> dict[str, dict[str, Path]]:
        """Each one's files, by their folded names."""
        folders: dict[str, dict[str, Path]] = {}
        for key, file in self._files.items():
            folders.setdefault(paths.folder_of(file.path), {})[paths.name_of(key)] = file.location
        return folders

    def add(self, name: str, chunks: Iterable[bytes]) -> None:
        self._keep(self._store(name, chunks))

    def add_at_once(self, contents: Iterable[tuple[str, Iterable[bytes]]]) -> None:
        """For files that can be read side by side. The result is that of adding them in turn."""
        # Closed, so that after a refusal no thread writes on into a folder that is being removed.
        with closing(in_parallel(lambda each: self._store(*each), contents)) as files:
            for file in files:
                self._keep(file)

    def adopt(self, path: str, file: PackageFile) -> None:
        path = self._spell_folder(paths.folder_of(path)) + paths.name_of(path)
        key = paths.fold(path)
        if f"{key}/" in self._folders:
            raise _both_file_and_folder(path)
        kept = self._files.setdefault(key, file.renamed(path))
        if kept.location != file.location and kept.sha256 != file.sha256:
            raise PackageError(
                f"{kept.path!r} and {path!r} are one name to Windows, which ignores case, but "
                "their contents differ. Remove the wrong one."
            )

    def remove(self, file: PackageFile) -> None:
        del self._files[paths.fold(file.path)]

    def digest(self) -> str:
        """Identifies the content, whatever container and wrapper folders it came in."""
        keys = sorted(self._files)
        wrapper = paths.folder_of(os.path.commonprefix(keys))  # noqa: RUF071
        listing = (f"{key.removeprefix(wrapper)}\0{self._files[key].sha256}\n" for key in keys)
        return hashlib.sha256("".join(listing).encode()).hexdigest()

    def _store(self, name: str, chunks: Iterable[bytes]) -> PackageFile:
        # Clutter is stored too: callers that share one stream rely on the chunks being read.
        return self.scratch.store(paths.clean_member_name(name), chunks)

    def _keep(self, file: PackageFile) -> None:
        if file.path and not paths.is_clutter(file.path):
            self.adopt(file.path, file)

    def _spell_folder(self, folder: str) -> str:
        """Folders that differ by case alone are one folder, spelt as first seen."""
        spelt = ""
        for part in folder.split("/")[:-1]:
            if paths.fold(spelt + part) in self._files:
                raise _both_file_and_folder(spelt + part)
            spelt = self._folders.setdefault(paths.fold(f"{spelt}{part}/"), f"{spelt}{part}/")
        return spelt


def _both_file_and_folder(path: str) -> PackageError:
    return PackageError(f"{path!r} is both a file and a folder. Remove the wrong one.")
