"""The zip that export-server.ps1 writes. Nothing is unpacked under a name that it gives."""

import errno
import json
import shutil
import tempfile
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from drivers.formats import limits, text
from drivers.formats.archives.zip_file import READ_ERRORS
from printers.protocol.errors import FormatError
from printers.protocol.reference_settings import LARGEST_EXPORT
from printers.spreadsheets.reading import MOST_ROWS

SCRIPT = Path(__file__).with_name("export-server.ps1")
WAITING = "imports"  # The folder in storage for exports that staff have only previewed.
Fields = defaultdict[str, str]

_LARGEST_LIST = 64 * limits.MIB
_DAMAGE = (*READ_ERRORS, RuntimeError)  # The last is for a password, or JSON nested too deeply.
_NOT_AN_EXPORT = (
    "This is not the zip that export-server.ps1 writes, or it is damaged. Run that again."
)


class ServerExport:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        named = {each.filename.replace("\\", "/"): each for each in archive.infolist()}
        # Someone may have unpacked it, and zipped its folder again.
        listing = min(
            (n for n in named if n.rpartition("/")[2] == "server.json"), key=len, default=""
        )
        root = listing.removesuffix("server.json")
        self._members = {n.removeprefix(root): m for n, m in named.items() if not n.endswith("/")}
        with _as_format_error():
            server = json.loads(text.decode(self._read("server.json", _LARGEST_LIST)))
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
        """One for each architecture."""
        return self._folders[driver.casefold()]

    def settings_of(self, number: int) -> bytes:
        with _as_format_error():
            return self._read(f"settings/{number}.dat", LARGEST_EXPORT + 1)

    @contextmanager
    def driver(self, folder: str) -> Iterator[Path]:
        """As a zip of its own. Windows keeps a .pnf beside each INF, which is not the vendor's."""
        prefix = f"drivers/{folder}/".lower()
        own = {
            name[len(prefix) :]: member
            for name, member in sorted(self._members.items())
            if name.lower().startswith(prefix) and not name.lower().endswith(".pnf")
        }
        if not own or sum(each.file_size for each in own.values()) > limits.UPLOAD_BYTES:
            raise FormatError(
                "Its folder is not in the export, or is larger than an upload may be."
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

    def _read(self, name: str, most: int) -> bytes:
        if name not in self._members:
            return b""
        with self._archive.open(self._members[name]) as member:
            return member.read(most)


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
    except _DAMAGE as error:
        raise FormatError(_NOT_AN_EXPORT) from error
    except OSError as error:
        # Bad bzip2 data raises this without a number, and an offset before the start of the
        # file with EINVAL. Any other number is a fault of our disk, not of the export.
        if error.errno not in (None, errno.EINVAL):
            raise
        raise FormatError(_NOT_AN_EXPORT) from error


def _rows(listed: object) -> list[Fields]:
    if not isinstance(listed, list) or not all(isinstance(each, dict) for each in listed):
        raise FormatError(_NOT_AN_EXPORT)
    return [defaultdict(str, {n: str(v or "").strip() for n, v in each.items()}) for each in listed]
