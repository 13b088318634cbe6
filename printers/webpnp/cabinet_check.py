"""Reads a cabinet with cabarchive, as a check that shares no code with WPRN's writer."""

from pathlib import Path

import cabarchive

from drivers.archives import cabinet, limits
from printers.protocol.errors import FormatError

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
