"""Unpacks Inno Setup, NSIS and InstallShield installers, without running them.

The external programs that do this cannot write every file to a pipe. So they write into a folder,
which `programs.written` checks against the limits.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

from drivers.archives import paths, programs
from drivers.archives.errors import UnreadableError, encrypted
from drivers.archives.streams import file_chunks
from drivers.archives.tree import Installed, PackageFile, Tree

Neighbours = Mapping[str, Path]  # The files beside an installer, by their folded names.

# What innoextract adds to a name that occurs twice: component, language, bitness and number.
_INNO_SUFFIX = re.compile(r"(?:#\w{1,100})?(?:@\w{1,100}){0,2}(?:\$[0-9]{1,5})?\Z")
_VOLUME = re.compile(r"(.{0,255}?)([0-9]{0,5})\.(hdr|cab)")
_UNSHIELD_LINE = re.compile(rb"^ {0,8}([0-9]{1,20})  (.+)$", re.MULTILINE)


def extract_inno(location: Path, name: str, tree: Tree, neighbours: Neighbours) -> None:
    program = programs.require("innoextract", name, "an Inno Setup installer")
    stem = paths.fold(paths.name_of(name)).removesuffix(".exe")
    slices = {
        f"setup{each.removeprefix(stem)}": path
        for each, path in neighbours.items()
        if each.startswith(f"{stem}-") and each.endswith(".bin")
    }
    with programs.staged({"setup.exe": location} | slices, tree.scratch) as folder:
        command = [program, "--collisions=rename-all", "--color=0", str(folder / "setup.exe")]
        try:
            listing = programs.output_of([*command, "--list"], name)
        except UnreadableError as error:
            raise UnreadableError(
                f"{name} is an Inno Setup installer that innoextract cannot read: it is cut off, "
                "or too new. Download it again, or unpack it on a PC and upload a zip."
            ) from error
        if b", encrypted" in listing or b" - encrypted" in listing:
            raise encrypted(name)
        command += ["--extract", "--silent", "--timestamps=none"]
        with programs.written(command, name, tree.scratch) as files:
            named = {path.decode(errors="replace"): file for path, file in files.items()}
            tree.installed += _without_inno_suffixes(named, tree)


def _without_inno_suffixes(files: dict[str, Path], tree: Tree) -> Iterator[Installed]:
    plain = {path: _INNO_SUFFIX.sub("", path, count=1) for path in files}
    counts = Counter(map(paths.fold, plain.values()))
    for path, location in files.items():
        own = plain[path] if counts[paths.fold(plain[path])] > 1 else path
        yield Installed(own, _stored(location, tree), path.removeprefix(own))


def extract_nsis(location: Path, name: str, tree: Tree) -> None:
    program = programs.seven_zip(name, "an NSIS installer")
    options = programs.seven_zip_options("nsis", location)
    listed = programs.seven_zip_listing(program, options, name)
    tree.scratch.check_room(len(listed), sum(size or 0 for _, size in listed))
    with programs.written([program, "x", "-aou", *options], name, tree.scratch) as files:
        installed = []
        taken: set[str] = set()
        for path, _ in listed:
            path = "/".join(part for part in path.split("/") if part not in ("", ".", ".."))
            written = _free_name(path, taken)
            taken.add(written)
            if found := files.pop(written.encode(), None):
                installed.append(Installed(path, _stored(found, tree)))
        others = [Installed(p.decode(errors="replace"), _stored(f, tree)) for p, f in files.items()]
        tree.installed += installed + others


def _free_name(path: str, taken: set[str]) -> str:
    """Return the name under which 7-Zip writes a file. If a.dll is taken, that is a_1.dll."""
    if path not in taken:
        return path
    at = path.rfind(".")
    at = at if at > len(paths.folder_of(path)) else len(path)
    low, high = 1, 1 << 30
    while low < high:  # 7-Zip finds a free number by binary search, and so may skip a gap.
        middle = (low + high) // 2
        if f"{path[:at]}_{middle}{path[at:]}" in taken:
            low = middle + 1
        else:
            high = middle
    return f"{path[:at]}_{high}{path[at:]}"


def leads_install_shield_set(name: str, neighbours: Neighbours) -> bool:
    """Return whether a set is opened from this file: its header, or else its first cabinet."""
    found = _VOLUME.fullmatch(paths.fold(paths.name_of(name)))
    is_first = not found or found[2] in ("", "1")
    return is_first and not (found and found[3] == "cab" and f"{found[1]}1.hdr" in neighbours)


def extract_install_shield(location: Path, name: str, tree: Tree, neighbours: Neighbours) -> None:
    program = programs.require("unshield", name, "an InstallShield cabinet")
    own = _VOLUME.fullmatch(paths.fold(paths.name_of(name)))
    parts = {
        f"data{found[2]}.{found[3]}": path
        for each, path in neighbours.items()
        if own and (found := _VOLUME.fullmatch(each)) and found[1] == own[1]
    }
    lead = f"data1.{own[3] if own else 'cab'}"
    with programs.staged(parts | {lead: location}, tree.scratch) as folder:
        try:
            _unshield([program, "-R"], str(folder / lead), name, tree)
        except UnreadableError as error:
            raise UnreadableError(
                f"{name} is an InstallShield cabinet that unshield cannot read. Upload a zip of "
                "its whole folder, with data1.hdr and every data cabinet."
            ) from error


def _unshield(program: list[str], lead: str, name: str, tree: Tree) -> None:
    listed = _UNSHIELD_LINE.findall(programs.output_of([*program, "l", lead], name))
    tree.scratch.check_room(len(listed), sum(int(size) for size, _ in listed))
    code_page = tree.encodings.of_names(b"\n".join(raw for _, raw in listed))
    names = {}
    for _, raw in listed:
        # unshield creates folders before it checks a path, so refuse a path with ".." here.
        path = paths.clean_member_name(raw.decode(code_page, "replace"))
        names[_as_unshield_writes(raw)] = path
        paths.clean_member_name(raw.decode("latin-1"))  # Check the raw bytes too.
    # A cabinet does not say whether it uses the older compression (-O), so try both.
    for method in ([], ["-O"]):
        try:
            with programs.written([*program, *method, "x", lead], name, tree.scratch) as files:
                named = (
                    (names.get(p) or p.decode(code_page, "replace"), f) for p, f in files.items()
                )
                tree.installed += [Installed(p, _stored(f, tree)) for p, f in named]
                return
        except UnreadableError:
            if method:
                raise


def _as_unshield_writes(listed: bytes) -> bytes:
    """Return the path at which unshield writes a file that it lists under this name."""
    folder, _, file = listed.rpartition(b"\\")
    parts = re.sub(rb"[ <>\[\]]", b"_", folder).split(b"\\")
    return b"/".join(filter(None, [*parts, file]))


def _stored(location: Path, tree: Tree) -> PackageFile:
    """Move an extracted file into the tree's scratch folder, where it counts against the limits."""
    file = tree.scratch.store("", file_chunks(location))
    location.unlink()
    return file
