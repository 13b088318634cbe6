"""Reads a driver package that is given as a folder."""

import os
import shutil
import stat
import zipfile
from pathlib import Path

from drivers.archives import paths
from drivers.archives.errors import link_refused
from drivers.archives.streams import file_chunks
from drivers.archives.tree import Scratch, Tree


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
