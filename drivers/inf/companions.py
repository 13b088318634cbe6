"""Finds the other INFs that a printer INF pulls in with CopyINF or Include."""

from collections.abc import Iterable

from drivers.archives import paths
from drivers.archives.contents import Contents
from drivers.archives.tree import PackageFile, Tree
from drivers.archives.windows import Architecture
from drivers.inf.printer_inf import Platform, catalog_name, read_inf
from drivers.inf.sources import SourceDisks, files_of


def companions_of(
    main: PackageFile,
    named: Iterable[PackageFile],
    architecture: Architecture,
    tree: Tree,
    contents: Contents,
) -> set[PackageFile]:
    """Return the `named` INFs, the files that they list, and the INFs that they pull in too."""
    waiting = list(named)
    seen = {main}
    found = set()
    for file in waiting:
        if file in seen:
            continue
        seen.add(file)
        inf = read_inf(file, tree.code_page)
        disks = SourceDisks(inf, paths.folder_of(file.path), architecture, tree, contents)
        platform = Platform(inf, architecture)
        copies = platform.copies(model.install_section for model in platform.newest_models())
        waiting += filter(None, map(disks.beside_inf, copies.infs))
        names = [*disks.listed_names, *(name for _, name in copies.files)]
        found |= {file, *files_of(map(disks.look_up, [*names, catalog_name(inf, architecture)]))}
    return found
