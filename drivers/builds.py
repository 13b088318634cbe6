"""Compresses a driver once, however many printers use it."""

import hashlib
import itertools
import json
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Self

from drivers.formats.payload import write_payload
from drivers.formats.streams import file_sha256
from drivers.formats.tree import Tree
from drivers.locks import lock
from drivers.models import DriverBuild, DriverPackage, DriverVersion, PackageFindings
from drivers.originals import unpacked
from drivers.storage import object_store

logger = logging.getLogger(__name__)

SizeOf = Callable[[str], int | None]
_LAYOUT = 1  # Raise this when the same inputs should give another cabinet.


class Compressor:
    """Finds or makes builds. An original stays unpacked until the block ends."""

    def __init__(self, size_of: SizeOf) -> None:
        self._size_of = size_of
        self._trees: dict[int, Tree] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def build_of(self, version: DriverVersion, *, as_package: bool) -> DriverBuild:
        package = version.package
        place = version.inf_path, version.architecture
        inputs = package.sha256, *place, package.ship_whole_folder, as_package
        recipe = _recipe(*inputs, *_code_page_of(package))
        if build := _stored(recipe, self._size_of):
            return build
        # Drivers share builds, and another worker may be making this one.
        with lock(f"package-{package.pk}"):
            build = _stored(recipe, object_store().size_of)
            return build or self._compress(version, recipe, as_package)

    def _compress(self, version: DriverVersion, recipe: str, as_package: bool) -> DriverBuild:
        package = version.package
        location, index, inner_cabinet = write_payload(
            self._tree(package),
            package.findings_for(version.inf_path),
            version.architecture,
            whole_folder=package.ship_whole_folder,
            as_package=as_package,
        )
        with location.open("rb") as stream:
            header = stream.read(index.folders[0].start)
        with ThreadPoolExecutor(2) as pool:
            of_whole, of_blocks = pool.map(partial(file_sha256, location), [0, len(header)])
        fields = {
            "package": package,
            "sha256": of_whole,
            "size": index.size,
            "header": header,
            "blocks_sha256": of_blocks,
            "inner_cabinet": inner_cabinet,
        }
        object_store().move_in(DriverBuild(**fields).key, location)
        logger.info("Compressed %s of %s for %s", version.inf_path, package, version.architecture)
        return DriverBuild.objects.update_or_create(fields, recipe=recipe)[0]

    def _tree(self, package: DriverPackage) -> Tree:
        if package.pk not in self._trees:
            self._trees[package.pk] = self._stack.enter_context(unpacked(package))
        return self._trees[package.pk]


def inf_path_of(build: DriverBuild) -> str:
    """A build keeps only a hash of its inputs, so those that it may have had are tried."""
    package = build.package
    places = package.versions.values_list("inf_path", "architecture").distinct()
    as_package = bool(build.inner_cabinet)
    # A build may be from before its package was read in a named code page.
    for place, whole, extra in itertools.product(
        places, (False, True), ([], _code_page_of(package))
    ):
        if _recipe(package.sha256, *place, whole, as_package, *extra) == build.recipe:
            return place[0]
    return ""


def _code_page_of(package: DriverPackage) -> list[str]:
    """Return a code page that staff have named. It decides which files the INF's names lead to."""
    named = PackageFindings.objects.filter(pk=package.pk).values_list("content__code_page")
    return [str(code_page) for (code_page,) in named if code_page]


def _recipe(*inputs: object) -> str:
    return hashlib.sha256(json.dumps([_LAYOUT, *inputs]).encode()).hexdigest()


def _stored(recipe: str, size_of: SizeOf) -> DriverBuild | None:
    build = DriverBuild.objects.filter(recipe=recipe).first()
    return build if build and size_of(build.key) == build.size else None
