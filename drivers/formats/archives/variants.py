"""An installer may hold several files for one path, and choose among them as it runs.

Each choice becomes a folder, variant-1, variant-2 and so on, with the whole driver in it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from drivers.formats import limits, paths, pe
from drivers.formats.errors import PackageError
from drivers.formats.printer_files import read_inf
from drivers.formats.printer_inf import Platform
from drivers.formats.tree import PackageFile, Tree
from drivers.formats.windows import Architecture

# One path's files, by their label and their rank among those that have that label.
Choices = dict[tuple[str, int], PackageFile]


class Installed(NamedTuple):
    path: str
    file: PackageFile
    label: str = ""  # The installer's condition for it, where that is known.


def adopt(installed: Iterable[Installed], tree: Tree) -> None:
    by_path: dict[str, Choices] = defaultdict(dict)
    ranks: Counter[tuple[str, str]] = Counter()
    for path, file, label in installed:
        if (path := _rooted(path)) and not paths.is_clutter(path):
            key = paths.fold(path)
            ranks[key, label] += 1
            by_path[key][label, ranks[key, label]] = file.renamed(path)
    shared = {key: own for key, own in by_path.items() if len(own) > 1}
    contested = {key for key, own in shared.items() if len({f.sha256 for f in own.values()}) > 1}
    inf_folders = {paths.folder_of(key) for key in by_path if key.endswith(".inf")}
    spoilt = tuple(f for f in inf_folders if any(key.startswith(f) for key in contested))
    varying = {
        key: own for key, own in by_path.items() if key in contested or key.startswith(spoilt)
    }
    for key in by_path:
        if key not in varying:
            file = next(iter(by_path[key].values()))
            tree.adopt(file.path, file)
    labels = list(dict.fromkeys(label for key in sorted(contested) for label in by_path[key]))
    # Outside a driver's folder they are such as a licence's translations, which none will miss.
    if spoilt and len(labels) > limits.INSTALLER_VARIANTS:
        raise PackageError(
            f"The installer has more than {limits.INSTALLER_VARIANTS} files for one place. "
            "Install it on a PC, and zip the folder that holds the INF."
        )
    for number, choice in enumerate(labels[: limits.INSTALLER_VARIANTS], 1):
        for file in _variant(varying, contested, choice):
            tree.scratch.spend(1, 0)
            tree.adopt(f"variant-{number}/{file.path}", file)


def _rooted(path: str) -> str:
    """An installer's paths say where it installs to, which may well be a drive."""
    path = path.replace("\\", "/").lstrip("/")
    return paths.clean_member_name(path[0] + path[2:] if path[1:3] == ":/" else path)


def _variant(
    varying: dict[str, Choices], contested: set[str], label: tuple[str, int]
) -> list[PackageFile]:
    """The files of this label. An installer's order can mislead, so programs follow their INF."""
    chosen = {key: own.get(label) or next(iter(own.values())) for key, own in varying.items()}
    wanted: dict[str, Architecture] = {}
    # An INF comes before the programs that it decides on.
    for key in sorted(contested, key=lambda key: (not key.endswith(".inf"), key)):
        own = next((each for f, each in wanted.items() if key.startswith(f)), None)
        if key.endswith(".inf"):
            own = _sole_architecture(chosen[key])
        elif own:
            suited = (f for f in (chosen[key], *varying[key].values()) if _processor(f) == own)
            chosen[key] = next(suited, chosen[key])
        if own := own or _processor(chosen[key]):
            wanted.setdefault(paths.folder_of(key), own)
    return list(chosen.values())


def _sole_architecture(file: PackageFile) -> Architecture | None:
    inf = read_inf(file)
    offered = [each for each in Architecture if Platform(inf, each).newest_models()]
    return offered[0] if len(offered) == 1 else None


def _processor(file: PackageFile) -> Architecture | None:
    program = pe.program_at(file.location)
    return program.architecture if program else None
