"""Finds the printer INFs among a driver package's files."""

from collections.abc import Iterator

from drivers.archives import limits
from drivers.archives.tree import PackageFile, Tree
from drivers.inf.printer_inf import is_printer_inf
from drivers.inf.syntax import Inf, too_large


def read_inf(file: PackageFile, code_page: str = "") -> Inf:
    if file.size > limits.INF_BYTES:
        raise too_large(file.path)
    return Inf(file.location.read_bytes(), file.path, code_page)


def printer_infs(tree: Tree) -> Iterator[tuple[PackageFile, Inf]]:
    for file in tree:
        if file.path.lower().endswith(".inf"):
            inf = read_inf(file, tree.code_page)
            if is_printer_inf(inf):
                yield file, inf
