"""The further INFs that a printer INF pulls in, by CopyINF or Include."""

from collections.abc import Iterable

from drivers.formats import paths
from drivers.formats.contents import Contents
from drivers.formats.printer_files import read_inf
from drivers.formats.printer_inf import Platform, catalog_name
from drivers.formats.sources import SourceDisks, files_of
from drivers.formats.tree import PackageFile, Tree
from drivers.formats.windows import Architecture


def companions_of(
    main: PackageFile,
    named: Iterable[PackageFile],
    architecture: Architecture,
    tree: Tree,
    contents: Contents,
) -> set[PackageFile]:
    """Each ships with all that it lists, and with the INFs that it pulls in itself."""
    waiting, read, shipped = list(named), {main}, set()
    for file in waiting:
        if file in read:
            continue
        read.add(file)
        inf = read_inf(file, tree.code_page)
        disks = SourceDisks(inf, paths.folder_of(file.path), architecture, tree, contents)
        platform = Platform(inf, architecture)
        copies = platform.copies(model.install_section for model in platform.newest_models())
        waiting += filter(None, map(disks.beside_inf, copies.infs))
        names = [*disks.listed_names, *(name for _, name in copies.files)]
        shipped |= {file, *files_of(map(disks.look_up, [*names, catalog_name(inf, architecture)]))}
    return shipped
