"""The files of an unpacked driver package."""

import hashlib
import itertools
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from drivers.archives import limits, paths
from drivers.archives.errors import PackageError
from drivers.archives.streams import file_sha256, in_parallel
from drivers.archives.text import Encodings


@dataclass(frozen=True)
class PackageFile:
    """One unpacked file. `path` is its name in the driver package, and `location` is on disk."""

    path: str
    location: Path
    size: int

    @cached_property
    def sha256(self) -> str:
        """Return the file's hash. It is computed on demand, because a build does not need it."""
        return file_sha256(self.location)

    def renamed(self, path: str) -> "PackageFile":
        return PackageFile(path, self.location, self.size)

    def starts_with(self, *marks: bytes) -> bool:
        with self.location.open("rb") as stream:
            return stream.read(max(map(len, marks))).startswith(marks)


class Installed(NamedTuple):
    """A file of an installer, with the path to which the installer would write it."""

    path: str
    file: PackageFile
    label: str = ""  # The condition under which the installer picks this file, if known.


class Scratch:
    """A temporary folder with a limit on the number and total size of its files.

    Stored files are named by number. Names from the driver package reach the disk only in the
    folders that external programs work in.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._numbers = itertools.count()
        self._files = 0
        self._bytes = 0
        self._lock = threading.Lock()

    def new_location(self) -> Path:
        return self._folder / str(next(self._numbers))

    @property
    def room(self) -> int:
        """Return how many more bytes may be stored."""
        return limits.EXPANDED_BYTES - self._bytes

    def check_room(self, files: int, size: int) -> None:
        """Raise PackageError if this many more files or bytes would exceed the limits."""
        if self._files + files > limits.FILE_COUNT:
            raise PackageError(
                f"The driver package holds more than the limit of {limits.FILE_COUNT:,} files. "
                "Zip only the folder that holds the INF."
            )
        if self._bytes + size > limits.EXPANDED_BYTES:
            limit = limits.EXPANDED_BYTES // limits.GIB
            raise PackageError(
                f"The driver package expands past the limit of {limit} GiB. "
                "Zip only the folder that holds the INF."
            )

    def spend(self, files: int, size: int) -> None:
        """Count files and bytes against the limits. Raise PackageError if they do not fit."""
        with self._lock:
            self.check_room(files, size)
            self._files += files
            self._bytes += size

    def subfolder(self) -> "Scratch":
        """Return a scratch folder inside this one, whose files are counted separately."""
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
    """A driver package's files by path. Lookups ignore letter case, as Windows does."""

    def __init__(self, scratch: Scratch, encodings: Encodings) -> None:
        self.scratch = scratch
        self.encodings = encodings
        self.warnings: list[str] = []
        self.code_page = ""  # The code page that staff chose for INFs with no byte-order mark.
        self.parts: set[Path] = set()  # Files beside an archive that belong to it: an MSI's cabs.
        # An installer's files, which may share a path. `drivers.inf.unpacking` places each.
        self.installed: list[Installed] = []
        self._files: dict[str, PackageFile] = {}
        self._folders: dict[str, str] = {"": ""}

    def __iter__(self) -> Iterator[PackageFile]:
        return iter([self._files[key] for key in sorted(self._files)])

    def get(self, path: str) -> PackageFile | None:
        return self._files.get(paths.fold(path))

    def below(self, folder: str) -> list[PackageFile]:
        return [file for file in self if file.path.startswith(folder)]

    def folders(self) -> dict[str, dict[str, Path]]:
        """Return each folder's files, by their folded names."""
        folders: dict[str, dict[str, Path]] = {}
        for key, file in self._files.items():
            folders.setdefault(paths.folder_of(file.path), {})[paths.name_of(key)] = file.location
        return folders

    def add(self, name: str, chunks: Iterable[bytes]) -> None:
        self._keep(self._store(name, chunks))

    def add_at_once(self, contents: Iterable[tuple[str, Iterable[bytes]]]) -> None:
        """Add files in parallel, with the same result as adding them in order.

        The files' chunks must be readable from several threads at once.
        """
        # Closing waits for the threads. Otherwise, after an error, they could still be writing
        # while the caller removes the scratch folder.
        with closing(in_parallel(lambda each: self._store(*each), contents)) as files:
            for file in files:
                self._keep(file)

    def adopt(self, path: str, file: PackageFile) -> None:
        """Add a file that is already stored, under this path."""
        path = self._spell_folder(paths.folder_of(path)) + paths.name_of(path)
        key = paths.fold(path)
        if f"{key}/" in self._folders:
            raise _both_file_and_folder(path)
        kept = self._files.setdefault(key, file.renamed(path))
        if kept.location != file.location and kept.sha256 != file.sha256:
            raise PackageError(
                f"{kept.path!r} and {path!r} are the same name to Windows, which ignores case, "
                "but their contents differ. Remove the wrong one."
            )

    def remove(self, file: PackageFile) -> None:
        del self._files[paths.fold(file.path)]

    def digest(self) -> str:
        """Return a hash of the paths and contents, whatever archive or outer folders held them."""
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
        """Return the folder as it was first spelt. Folders that differ only in case are one."""
        spelt = ""
        for part in folder.split("/")[:-1]:
            if paths.fold(spelt + part) in self._files:
                raise _both_file_and_folder(spelt + part)
            spelt = self._folders.setdefault(paths.fold(f"{spelt}{part}/"), f"{spelt}{part}/")
        return spelt


def _both_file_and_folder(path: str) -> PackageError:
    return PackageError(f"{path!r} is both a file and a folder. Remove the wrong one.")
