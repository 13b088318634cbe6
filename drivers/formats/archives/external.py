"""Formats that a system program unpacks.

Each program writes to a pipe, never to disk, so our own limits and path rules always apply.
"""

import json
import os
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from drivers.formats import cabinet, limits
from drivers.formats.archives import tar
from drivers.formats.errors import (
    CannotOpenError,
    PackageError,
    UnreadableError,
    damaged,
    encrypted,
    link_refused,
)
from drivers.formats.streams import read_exactly
from drivers.formats.tree import Tree

_LISTING_BYTES = 64 * limits.MIB
Listing = list[tuple[str, int]]


def extract_cabinet(location: Path, name: str, index: cabinet.Index, tree: Tree) -> None:
    program = shutil.which("cabextract")
    if not program:
        raise _not_installed(name, "an LZX or Quantum cabinet", "cabextract")
    listing = [(entry.name, entry.size) for entry in index.entries]
    _add_listed([program, "-q", "-s", "-p", str(location.absolute())], listing, name, tree)


def extract_7z(location: Path, name: str, tree: Tree) -> None:
    program = shutil.which("7zz") or shutil.which("7z") or shutil.which("7za")
    if not program:
        _extract_with_bsdtar(location, name, tree, "a 7z archive", "7zip")
        return
    # With a password given, 7-Zip fails on an encrypted archive instead of asking for one.
    options = ["-t7z", "-pnone", "-sccUTF-8", "--", str(location.absolute())]
    listing: Listing = []
    report = _read_all([program, "l", "-slt", *options], name).partition("\n----------\n")[2]
    for record in report.split("\n\n"):
        fields = dict(line.partition(" = ")[::2] for line in record.split("\n"))
        flags, _, mode = fields.get("Attributes", "").partition(" ")
        if fields.get("Encrypted") == "+":
            raise encrypted(name)
        if mode.strip().startswith("l") or "L" in flags:
            raise link_refused(fields.get("Path", name))
        if fields.get("Size", "").isdecimal() and "D" not in flags and fields.get("Folder") != "+":
            listing.append((fields.get("Path", ""), int(fields["Size"])))
    _add_listed([program, "x", "-so", *options], listing, name, tree)


def extract_rar(location: Path, name: str, tree: Tree) -> None:
    lister, program = shutil.which("lsar"), shutil.which("unar")
    if not lister or not program:
        _extract_with_bsdtar(location, name, tree, "a RAR archive", "unar")
        return
    options = ["-no-recursion", str(location.absolute())]
    try:
        members = json.loads(_read_all([lister, "-json", *options], name))["lsarContents"]
    except (ValueError, KeyError) as error:
        raise damaged(name, "it cannot be listed") from error
    listing: Listing = []
    for member in members:
        if member.get("XADIsEncrypted"):
            raise encrypted(name)
        if member.get("XADIsLink") or member.get("XADIsHardLink"):
            raise link_refused(member.get("XADFileName", name))
        if not member.get("XADIsDirectory"):
            listing.append((member.get("XADFileName", ""), member.get("XADFileSize", 0)))
    _add_listed([program, "-quiet", "-output-directory", "-", *options], listing, name, tree)


def _extract_with_bsdtar(location: Path, name: str, tree: Tree, kind: str, package: str) -> None:
    program = shutil.which("bsdtar")
    if not program:
        raise _not_installed(name, kind, package)
    with _run([program, "-cf", "-", "--format=pax", f"@{location.absolute()}"], name) as output:
        tar.extract_stream(output, name, tree)


def _not_installed(name: str, kind: str, package: str) -> CannotOpenError:
    return CannotOpenError(
        f"{name} is {kind}, and this server has no program to open it. Install {package} "
        f"(apt install {package}), or unpack it yourself and upload a zip."
    )


def _add_listed(command: list[str], listing: Listing, name: str, tree: Tree) -> None:
    """Cut the program's output, which is every file end to end, by the listed sizes."""
    tree.scratch.check_room(len(listing), sum(size for _, size in listing))
    with _run(command, name) as output:
        for path, size in listing:
            tree.add(path, read_exactly(output, size))
        if output.read(1):
            raise damaged(name, "it holds more than it lists")


def _read_all(command: list[str], name: str) -> str:
    with _run(command, name) as output:
        listing = output.read(_LISTING_BYTES)
        if output.read(1):
            raise PackageError(f"{name} lists too many files. Zip only the driver's folder.")
    return listing.decode(errors="replace")


@contextmanager
def _run(command: list[str], name: str) -> Iterator[IO[bytes]]:
    with (
        tempfile.TemporaryFile() as errors,
        subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=errors,
            env={"PATH": os.environ.get("PATH", ""), "LC_ALL": "C.UTF-8"},
        ) as process,
    ):
        assert process.stdout
        watchdog = threading.Timer(limits.EXTRACTOR_SECONDS, process.kill)
        watchdog.start()
        try:
            yield process.stdout
            failed = process.wait() != 0
        except EOFError:
            failed = True
        finally:
            watchdog.cancel()
            process.kill()
        if failed:
            errors.seek(0)
            complaint = errors.read(4096).lower()
            if b"password" in complaint or b"encrypt" in complaint:
                raise encrypted(name)
            raise UnreadableError(
                f"{name} is damaged, cut off, or packed in a way that {Path(command[0]).name} "
                "cannot read. Download it again, or unpack it yourself and upload a zip."
            )
