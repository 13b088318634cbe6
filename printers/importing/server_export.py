"""Reads the zip that export-server.ps1 writes.

Names inside the zip are never used as paths on disk, so they cannot lead out of a folder.
"""

import errno
import json
import shutil
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.archives import limits, text
from drivers.archives.zip_file import READ_ERRORS
from printers.importing.reading import MOST_ROWS
from printers.protocol.errors import FormatError
from printers.protocol.windows.reference_settings import LARGEST_EXPORT

SCRIPT = Path(__file__).with_name("export-server.ps1")
WAITING = "imports"  # The folder in storage for exports that staff have only previewed.
Fields = defaultdict[str, str]

_MAX_JSON_BYTES = 64 * limits.MIB
# RuntimeError is raised for a zip with a password, and for JSON that is nested too deeply.
_DAMAGE_ERRORS = (*READ_ERRORS, RuntimeError)
_NOT_AN_EXPORT = (
    "This is not the zip that export-server.ps1 writes, or it is damaged. Run the script again."
)


class ServerExport:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        named = {each.filename.replace("\\", "/"): each for each in archive.infolist()}
        # Someone may have unpacked the export and zipped its folder, which adds a level.
        listing = min(
            (n for n in named if n.rpartition("/")[2] == "server.json"), key=len, default=""
        )
        root = listing.removesuffix("server.json")
        self._members = {n.removeprefix(root): m for n, m in named.items() if not n.endswith("/")}
        with _as_format_error():
            server = json.loads(text.decode(self._read("server.json", _MAX_JSON_BYTES)))
        if not isinstance(server, dict) or server.get("Format") != 1:
            raise FormatError(_NOT_AN_EXPORT)
        self.name = str(server.get("Name"))
        self.printers, ports, drivers = (
            _rows(server.get(n)) for n in ("Printers", "Ports", "Drivers")
        )
        if len(self.printers) > MOST_ROWS:
            raise FormatError(f"The export has more than {MOST_ROWS:,} printers.")
        self.ports = {each["Name"].casefold(): each for each in ports}
        self._folders: dict[str, list[str]] = defaultdict(list)
        for each in drivers:
            folder = each["InfPath"].replace("\\", "/").split("/")[-2:-1]
            self._folders[each["Name"].casefold()] += folder

    def folders_of(self, driver: str) -> list[str]:
        """Return the driver's folders in the export: one for each architecture."""
        return self._folders[driver.casefold()]

    def settings_of(self, number: int) -> bytes:
        """Return the printui export of the queue at this index, which is empty if it is missing."""
        with _as_format_error():
            return self._read(f"settings/{number}.dat", LARGEST_EXPORT + 1)

    @contextmanager
    def driver(self, folder: str) -> Iterator[Path]:
        """Yield the path of a temporary zip that holds one driver folder.

        The .pnf file that Windows keeps beside each INF is left out, as it is not the vendor's.
        """
        prefix = f"drivers/{folder}/".lower()
        own = {
            name[len(prefix) :]: member
            for name, member in sorted(self._members.items())
            if name.lower().startswith(prefix) and not name.lower().endswith(".pnf")
        }
        if not own or sum(each.file_size for each in own.values()) > limits.UPLOAD_BYTES:
            raise FormatError(
                "Its folder is not in the export, or is larger than the limit for uploads."
            )
        with tempfile.NamedTemporaryFile(prefix="wprn-import-") as file:
            with _as_format_error(), zipfile.ZipFile(file, "w") as out:
                for name, member in own.items():
                    with (
                        self._archive.open(member) as source,
                        out.open(zipfile.ZipInfo(name), "w") as copy,
                    ):
                        shutil.copyfileobj(source, copy)
            file.flush()
            yield Path(file.name)

    def _read(self, name: str, limit: int) -> bytes:
        if name not in self._members:
            return b""
        with self._archive.open(self._members[name]) as member:
            return member.read(limit)


@contextmanager
def opened(path: Path) -> Iterator[ServerExport]:
    with _as_format_error():
        archive = zipfile.ZipFile(path)
    with archive:
        yield ServerExport(archive)


@contextmanager
def _as_format_error() -> Iterator[None]:
    try:
        yield
    except _DAMAGE_ERRORS as error:
        raise FormatError(_NOT_AN_EXPORT) from error
    except OSError as error:
        # Bad bzip2 data raises OSError without an errno, and an offset before the start of the
        # file raises EINVAL. Any other errno is a fault of our disk, not of the export.
        if error.errno not in (None, errno.EINVAL):
            raise
        raise FormatError(_NOT_AN_EXPORT) from error


def _rows(listed: object) -> list[Fields]:
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise FormatError(_NOT_AN_EXPORT)
    return [defaultdict(str, {n: str(v or "").strip() for n, v in each.items()}) for each in listed]
