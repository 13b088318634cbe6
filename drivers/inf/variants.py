"""Keeps apart the files that an installer holds for the same path.

An installer chooses among such files as it runs. Each choice becomes a folder, variant-1, variant-2
and so on, with the whole driver in it.
"""

from collections import Counter, defaultdict

from drivers.archives import limits, paths, pe
from drivers.archives.errors import PackageError
from drivers.archives.tree import PackageFile, Tree
from drivers.archives.windows import Architecture
from drivers.inf.printer_inf import Platform, read_inf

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
