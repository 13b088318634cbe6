"""Unpacks a cabinet, or a set of cabinets that continue each other."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from drivers.archives import cabinet, paths, programs
from drivers.archives.errors import CannotOpenError, PackageError, damaged
from drivers.archives.streams import read_exactly
from drivers.archives.tree import Tree


def extract(location: Path, name: str, tree: Tree, neighbours: Mapping[str, Path] = {}) -> None:
    """Add a cabinet's files to the tree.

    The other cabinets of a set are looked for in `neighbours`, by folded name.
    """
    with location.open("rb") as stream:
        index = cabinet.read_index(stream, name, tree.encodings)
        tree.scratch.check_room(len(index.entries), sum(entry.size for entry in index.entries))
        if index.is_part_of_set:
            _extract_set(location, name, index, tree, neighbours)
        elif index.needs_extractor:
            programs.extract_cabinet(location, name, index, tree)
        else:
            _extract_folders(stream, name, index, tree)


def continues_a_set(location: Path) -> bool:
    """Return whether this cabinet is in a set and is not the first of the set."""
    with location.open("rb") as stream, suppress(PackageError):
        return bool(cabinet.read_index(stream, "").previous)
    return False


def _extract_set(
    first: Path, name: str, index: cabinet.CabinetIndex, tree: Tree, neighbours: Mapping[str, Path]
) -> None:
    """Unpack a set with 7-Zip, which needs each cabinet under the name that the others use."""
    own_name = ""
    parts = {}
    absent = index.previous
    while not absent and (wanted := index.following):
        part = neighbours.get(paths.fold(wanted))
        if wanted in parts or not part:
            absent = wanted
            break
        with part.open("rb") as stream:
            index = cabinet.read_index(stream, wanted, tree.encodings)
        parts[wanted] = part
        own_name = own_name or index.previous
    if absent or not parts or "/" in own_name or not own_name:
        raise CannotOpenError(
            f"{name} is one of a set of .cab files, and {absent or 'a part'} is missing. "
            "Upload a zip of the whole set."
        )
    with programs.staged(parts | {own_name: first}, tree.scratch) as folder:
        programs.extract_with_seven_zip("cab", folder / own_name, name, tree)


def _extract_folders(stream: BinaryIO, name: str, index: cabinet.CabinetIndex, tree: Tree) -> None:
    by_folder = defaultdict(list)
    for entry in index.entries:
        by_folder[entry.folder].append(entry)
    folders = [index.folders[number] for number in by_folder]
    tree.scratch.check_room(0, sum(max(f.blocks - 1, 0) for f in folders) * cabinet.BLOCK_BYTES)
    for folder, entries in zip(folders, by_folder.values(), strict=True):
        # Files may overlap or come in any order, so expand the whole folder to disk first.
        location = tree.scratch.new_location()
        with location.open("w+b") as content:
            location.unlink()
            content.writelines(cabinet.read_folder(stream, name, index, folder))
            for entry in entries:
                content.seek(entry.offset)
                try:
                    tree.add(entry.name, read_exactly(content, entry.size))
                except EOFError as error:
                    raise damaged(name, f"{entry.name!r} is incomplete") from error
