"""Reads every build and .webpnp in storage, and reports those that are missing or damaged.

Cabinets are read with cabarchive, which shares no code with WPRN's writer.
"""

from dataclasses import dataclass, field
from pathlib import Path

import cabarchive

from drivers.archives import cabinet, limits
from drivers.archives.errors import PackageError
from drivers.inf.payload import BIN_NAME, DAT_NAME
from drivers.models import DriverBuild
from drivers.storage import object_store
from drivers.storage.heads import Layout, SharedTails
from printers.models import WebPnp
from printers.models.webpnp import digest_of
from printers.protocol.errors import FormatError
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.dat_file import DatFile

# The limit exists because cabarchive holds the cabinet in memory, and its content twice.
LARGEST_CONTENT = 256 * limits.MIB
_LONGEST_NAME = 254  # cabarchive misreads a name of 255 bytes, which the format allows.


class NotReadError(Exception):
    """cabarchive cannot check this cabinet, which may still be sound. The message says why."""


def read_back(location: Path) -> dict[str, bytes]:
    """Return the cabinet's files by name. Raises FormatError if the cabinet is damaged."""
    with location.open("rb") as stream:
        index = cabinet.read_index(stream, "The driver download")
    blocks = sum(folder.blocks for folder in index.folders) * cabinet.BLOCK_BYTES
    content = sum(entry.size for entry in index.entries)
    if max(blocks, content, location.stat().st_size) > LARGEST_CONTENT:
        raise NotReadError(f"it holds more than {LARGEST_CONTENT // limits.MIB} MiB")
    if any(len(entry.name.encode()) > _LONGEST_NAME for entry in index.entries):
        raise NotReadError(f"a name in it is longer than {_LONGEST_NAME} bytes")
    try:
        archive = cabarchive.CabArchive(location.read_bytes())
    except (cabarchive.NotSupportedError, UnicodeDecodeError) as error:
        raise NotReadError(str(error)) from error
    except (cabarchive.CorruptionError, IndexError) as error:
        raise FormatError(
            f"The driver download is damaged. cabarchive reports: {error}."
        ) from error
    return {name: file.buf or b"" for name, file in archive.items()}


@dataclass
class Verification:
    """The result of `verify`."""

    bad_builds: list[DriverBuild] = field(default_factory=list)
    bad_packages: list[WebPnp] = field(default_factory=list)
    read_back: int = 0  # How many sample files passed the check with cabarchive.
    not_read: list[str] = field(default_factory=list)  # Samples that cabarchive cannot check.
    # Samples that match their digest but are invalid, which means a bug in WPRN.
    misbuilt: list[str] = field(default_factory=list)


def verify() -> Verification:
    """Check every stored object's hash, and unpack one .webpnp of each build as a sample."""
    store = object_store()
    verdict = Verification()
    # Several rows may share a key. Live rows sort last, so they win in the dictionary below.
    rows = sorted(WebPnp.objects.all(), key=lambda each: not each.retired_at)
    needed = {each.build_key for each in rows if not each.retired_at}
    sound = {}
    for build in DriverBuild.objects.all():
        found = store.sha256_of(build.key)
        if found == build.sha256:
            sound[build.key] = build
        # An unused build may be absent: after a restore, only builds in use are made again.
        elif found or build.key in needed:
            verdict.bad_builds.append(build)
    samples = {}
    for package in {each.key: each for each in rows}.values():
        if _is_intact(package, sound.get(package.build_key)):
            samples[package.build_key] = package
        # A retired file counts too while it exists, because a rollback can make it live again.
        elif not package.retired_at or store.size_of(package.key):
            verdict.bad_packages.append(package)
    for package in samples.values():
        _read_back(package, verdict)
    return verdict


def _is_intact(package: WebPnp, sound_build: DriverBuild | None) -> bool:
    """Return whether storage holds the file undamaged, and in the form that clients need."""
    store = object_store()
    is_whole = store.is_whole(package.key)
    if package.is_whole and not is_whole and store.has_direct_urls and not package.retired_at:
        return False
    if is_whole or not sound_build or not isinstance(store, SharedTails):
        return bool(package.hash_stored())
    # `verify` has hashed the build's blocks already, so only the head is checked here.
    head = store.head_of(package.key)
    layout = Layout(package.head_size, sound_build.key, len(sound_build.header), sound_build.size)
    if not head or head.layout != layout:
        return False
    return digest_of(head.data, sound_build.blocks_sha256) == package.digest


def _read_back(package: WebPnp, verdict: Verification) -> None:
    """Unpack a .webpnp, check its DAT and BIN files, and add the outcome to `verdict`."""
    try:
        with object_store().local_copy(package.key) as copy:
            files = read_back(copy)
        dat = DatFile.decode(files.get(DAT_NAME, b""))
        BinFile.decode(files.get(BIN_NAME, b""))
        if dat.inf_name not in files or dat.driver_name != package.model_name:
            raise FormatError("Its DAT file names another driver.")
        verdict.read_back += 1
    except NotReadError as error:
        verdict.not_read.append(f"{package}: {error}")
    except (FormatError, PackageError) as error:
        verdict.misbuilt.append(f"{package}: {error}")
