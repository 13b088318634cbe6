"""Unpacks the original of a driver package: the stored file, as it was uploaded."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from drivers.archives.former_encodings import FormerEncodings
from drivers.archives.streams import file_sha256
from drivers.archives.text import Encodings
from drivers.archives.tree import Tree
from drivers.inf.unpacking import unpack
from drivers.models import DriverPackage
from drivers.storage import object_store
from drivers.storage.base import StorageError


@contextmanager
def unpacked(package: DriverPackage) -> Iterator[Tree]:
    """Yield a package's files, at the paths that they had when the package was analysed.

    Raises StorageError if the stored original no longer matches its hash.
    """
    installers = package.findings.get("opens_installers", False)
    code_page = package.findings.get("code_page", "")
    known = package.findings.get("encodings")
    encodings = FormerEncodings() if known is None else Encodings(dict(known))
    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        original = stack.enter_context(object_store().local_copy(package.key))
        hashing = pool.submit(file_sha256, original)
        try:
            opened = unpack(
                original,
                package.name,
                installers=installers,
                code_page=code_page,
                encodings=encodings,
            )
            tree = stack.enter_context(opened)
        finally:
            if hashing.result() != package.sha256:
                raise StorageError(
                    f"The stored copy of {package} is damaged. Upload the same file again, or "
                    f"restore {package.key} from a backup."
                )
        yield tree
