"""Paths inside a driver package, as Windows understands them."""

import re
import unicodedata

from drivers.archives import limits
from drivers.archives.errors import PackageError

_ROOTED = re.compile(r"/|[A-Za-z]:")
_UNWRITABLE = re.compile(
    r'[<>:"|?*\x00-\x1f]|[. ](/|$)|(^|/)(con|prn|aux|nul|com[1-9]|lpt[1-9])(\.|/|$)', re.IGNORECASE
)
_CLUTTER = re.compile(
    r"(^|/)(__MACOSX/|\.git/|\._[^/]*$|\.DS_Store$)|:Zone\.Identifier$", re.IGNORECASE
)


def clean_member_name(name: str) -> str:
    """Return an archive member's name with forward slashes.

    Raise PackageError if the name leads outside the driver package or is too long.
    """
    slashed = unicodedata.normalize("NFC", name.encode(errors="replace").decode())
    slashed = slashed.replace("\\", "/")
    parts = [part for part in slashed.split("/") if part not in ("", ".")]
    if _ROOTED.match(slashed) or ".." in parts or "\0" in slashed:
        raise PackageError(
            f"The path {name[:200]!r} leads outside the driver package. "
            "Download the driver package again from the vendor."
        )
    if len(slashed) > limits.PATH_CHARACTERS:
        raise PackageError(
            f"The path {name[:80]!r}… is longer than the limit of {limits.PATH_CHARACTERS} "
            "characters. Zip only the folder that holds the INF."
        )
    return "/".join(parts)


def join_below(*pieces: str) -> str | None:
    """Join an INF's path pieces. Return None if they leave the INF's folder or name a drive."""
    parts: list[str] = []
    for part in "/".join(pieces).replace("\\", "/").split("/"):
        if ":" in part or (part == ".." and not parts):
            return None
        if part == "..":
            parts.pop()
        elif part not in ("", "."):
            parts.append(part)
    return "/".join(parts)


def fold(path: str) -> str:
    """Return the form in which two paths are equal if Windows treats them as the same."""
    return unicodedata.normalize("NFC", path).lower()


def folder_of(path: str) -> str:
    """Return the path's folder with its final slash, or "" at the root."""
    return path[: path.rfind("/") + 1]


def name_of(path: str) -> str:
    return path.replace("\\", "/").rpartition("/")[2]


def is_clutter(path: str) -> bool:
    """Return whether the path is metadata left by macOS, Git or a Windows download."""
    return bool(_CLUTTER.search(path))


def fits_in_cabinet(path: str) -> bool:
    """Return whether a cabinet can hold this path, and Windows can create a file there."""
    return len(path.encode()) <= limits.CABINET_NAME_BYTES and not _UNWRITABLE.search(path)
