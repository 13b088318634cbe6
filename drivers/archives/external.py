"""Unpacks the archives that need an external program, reading its output from a pipe."""

from pathlib import Path

from drivers.archives import cabinet, programs, text
from drivers.archives.errors import damaged, encrypted, link_refused
from drivers.archives.streams import read_exactly
from drivers.archives.tree import Tree

Listing = list[tuple[str, int]]
_RAR_5 = b"Rar!\x1a\x07\x01\0"


def extract_cabinet(location: Path, name: str, index: cabinet.Index, tree: Tree) -> None:
    program = programs.require("cabextract", name, "an LZX or Quantum cabinet")
    listing = [(entry.name, entry.size) for entry in index.entries]
    _add_listed([program, "-q", "-s", "-p", str(location.absolute())], listing, name, tree)


def extract_with_seven_zip(kind: str, location: Path, name: str, tree: Tree) -> None:
    program = programs.seven_zip(name, f"a {kind} archive")
    options = seven_zip_options(kind, location)
    listed = seven_zip_listing(program, options, name, tree.encodings if kind == "rar" else None)
    listing = [(path, size) for path, size in listed if size is not None]
    _add_listed([program, "x", "-so", *options], listing, name, tree)


def seven_zip_options(kind: str, location: Path) -> list[str]:
    # Given a dummy password, 7-Zip fails on an encrypted archive instead of prompting.
    return [f"-t{kind}", "-pnone", "-sccUTF-8", "--", str(location.absolute())]


def seven_zip_listing(
    program: str, options: list[str], name: str, encodings: text.Encodings | None = None
) -> list[tuple[str, int | None]]:
    """Return each file's path and size. The size is None if the archive does not state it.

    `encodings` is for RAR 4, whose names may be in a code page. 7-Zip passes their bytes on.
    """
    output = programs.output_of([program, "l", "-slt", *options], name)
    report = output.partition(b"\n----------\n")[2]
    encoding = "utf-8"
    if encodings:
        # 7-Zip turns each backslash into a slash, even as the second byte of a character.
        report = report.replace(b"/", b"\\")
        encoding = encodings.of_names(report, text.OEM_CODE_PAGES)
    listing = []
    for record in report.decode(encoding, "replace").split("\n\n"):
        fields = dict(line.partition(" = ")[::2] for line in record.split("\n"))
        flags, _, mode = fields.get("Attributes", "").partition(" ")
        if fields.get("Encrypted") == "+":
            raise encrypted(name)
        is_link = fields.get("Symbolic Link") or fields.get("Hard Link")
        if is_link or mode.strip().startswith("l") or "L" in flags:
            raise link_refused(fields.get("Path", name))
        if "Size" in fields and "D" not in flags and fields.get("Folder") != "+":
            size = fields["Size"]
            listing.append((fields.get("Path", ""), int(size) if size.isdecimal() else None))
    return listing


def extract_rar(location: Path, name: str, tree: Tree) -> None:
    with location.open("rb") as stream:
        is_rar_5 = stream.read(len(_RAR_5)) == _RAR_5
    extract_with_seven_zip("rar5" if is_rar_5 else "rar", location, name, tree)


def _add_listed(command: list[str], listing: Listing, name: str, tree: Tree) -> None:
    """Run a program that writes all files end to end, and split its output by the listed sizes."""
    tree.scratch.check_room(len(listing), sum(size for _, size in listing))
    with programs.piped(command, name) as output:
        for path, size in listing:
            tree.add(path, read_exactly(output, size))
        if output.read(1):
            raise damaged(name, "it holds more than it lists")
