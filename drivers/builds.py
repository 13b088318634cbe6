"""Compresses a driver's files into a cabinet once, however many printers use the driver."""

import hashlib
import itertools
import json
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Self

from drivers.archives.streams import file_sha256
from drivers.archives.tree import Tree
from drivers.inf.payload import write_payload
from drivers.locks import lock
from drivers.models import DriverBuild, DriverPackage, DriverVersion, PackageFindings
from drivers.originals import unpacked
from drivers.storage import object_store

logger = logging.getLogger(__name__)

# Returns the size of the stored object with a given key, or None if there is no such object.
SizeOf = Callable[[str], int | None]
_LAYOUT = 1  # Increase this number when the same inputs should give a different cabinet.


class Compressor:
    """Finds or makes builds. Packages that it unpacks stay unpacked until its `with` block ends."""

    def __init__(self, size_of: SizeOf) -> None:
        self._size_of = size_of
        self._trees: dict[int, Tree] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def build_of(self, version: DriverVersion, *, as_package: bool) -> DriverBuild:
        """Return the stored build of a version, compressing its files first if there is none."""
        package = version.package
        place = version.inf_path, version.architecture
        inputs = package.sha256, *place, package.ship_whole_folder, as_package
        recipe = _recipe(*inputs, *_code_page_of(package))
        if build := _find_stored(recipe, self._size_of):
            return build
        # Drivers share builds, so a worker on another driver may be compressing the same files.
        with lock(f"package-{package.pk}"):
            build = _find_stored(recipe, object_store().size_of)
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
            whole_sha256, blocks_sha256 = pool.map(partial(file_sha256, location), [0, len(header)])
        fields = {
            "package": package,
            "sha256": whole_sha256,
            "size": index.size,
            "header": header,
            "blocks_sha256": blocks_sha256,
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
    """Return the path of the INF that a build was made from, or "" if none matches.

    A build keeps only a hash of its inputs, so every possible set of inputs is hashed and compared.
    """
    package = build.package
    places = package.versions.values_list("inf_path", "architecture").distinct()
    as_package = bool(build.inner_cabinet)
    # The build may have been made before staff named a code page for its package.
    code_pages: list[list[str]] = [[], _code_page_of(package)]
    for place, whole_folder, code_page in itertools.product(places, (False, True), code_pages):
        if _recipe(package.sha256, *place, whole_folder, as_package, *code_page) == build.recipe:
            return place[0]
    return ""


def _code_page_of(package: DriverPackage) -> list[str]:
    """Return the code page that staff named for a package, as a list of one or none.

    The code page is an input of a build because it decides which files the INF's names refer to.
    """
    named = PackageFindings.objects.filter(pk=package.pk).values_list("content__code_page")
    return [str(code_page) for (code_page,) in named if code_page]


def _recipe(*inputs: object) -> str:
    return hashlib.sha256(json.dumps([_LAYOUT, *inputs]).encode()).hexdigest()


def _find_stored(recipe: str, size_of: SizeOf) -> DriverBuild | None:
    """Return the build with this recipe, if storage holds its cabinet at the right size."""
    build = DriverBuild.objects.filter(recipe=recipe).first()
    return build if build and size_of(build.key) == build.size else None
