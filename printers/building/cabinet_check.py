"""Reads a cabinet back with cabarchive, which shares no code with our writer or our reader."""

from pathlib import Path

import cabarchive

from drivers.formats import cabinet, limits
from printers.protocol.errors import FormatError

# cabarchive holds the cabinet in memory, and its content twice.
LARGEST_CONTENT = 256 * limits.MIB
_LONGEST_NAME = 254  # It misreads a name of 255 bytes, which the format allows.


class NotReadError(Exception):
    """cabarchive cannot judge this cabinet. The message says why."""


def read_back(location: Path) -> dict[str, bytes]:
    """The files, by their names in the cabinet. Raises FormatError if it is not sound."""
    with location.open("rb") as stream:
        index = cabinet.read_index(stream, "The package")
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
        raise FormatError(f"cabarchive finds the package damaged: {error}.") from error
    return {name: file.buf or b"" for name, file in archive.items()}
