from collections import defaultdict
from pathlib import Path
from typing import BinaryIO

from drivers.formats import cabinet
from drivers.formats.archives import external
from drivers.formats.errors import CannotOpenError, damaged
from drivers.formats.streams import read_exactly
from drivers.formats.tree import Tree


def extract(location: Path, name: str, tree: Tree) -> None:
    with location.open("rb") as stream:
        index = cabinet.read_index(stream, name)
        if index.is_part_of_set:
            raise CannotOpenError(
                f"{name} is one of a set of cabinets. Unpack the set and upload a zip of it."
            )
        tree.scratch.check_room(len(index.entries), sum(entry.size for entry in index.entries))
        if index.needs_extractor:
            external.extract_cabinet(location, name, index, tree)
        else:
            _extract_folders(stream, name, index, tree)


def _extract_folders(stream: BinaryIO, name: str, index: cabinet.Index, tree: Tree) -> None:
    by_folder = defaultdict(list)
    for entry in index.entries:
        by_folder[entry.folder].append(entry)
    folders = [index.folders[number] for number in by_folder]
    tree.scratch.check_room(0, sum(max(f.blocks - 1, 0) for f in folders) * cabinet.BLOCK_BYTES)
    for folder, entries in zip(folders, by_folder.values(), strict=True):
        # Files may overlap or come in any order, so the folder is laid out whole first.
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
