"""Detects files that have the right name but no real content."""

from drivers.archives.tree import PackageFile

_LFS_POINTER = b"version https://git-lfs.github.com/spec/"
_NEVER_EMPTY = (
    ".dll",
    ".exe",
    ".sys",
    ".dl_",
    ".ex_",
    ".sy_",
    ".cab",
    ".cat",
    ".inf",
    ".gpd",
    ".ppd",
)
DAMAGED = "is damaged or cut off"
LFS_FAULT = "is a Git LFS pointer, not the file (download it with Git LFS installed)"


def fault_of(file: PackageFile) -> str:
    """Return what is wrong with a file, worded to follow its name, or "" if nothing is.

    Only some kinds of file must not be empty, as vendors do include empty tag and settings files.
    """
    if not file.size:
        return "is empty" if file.path.lower().endswith(_NEVER_EMPTY) else ""
    return LFS_FAULT if file.starts_with(_LFS_POINTER) else ""
