"""Fetches and checks a driver download from any server, as a PC does: [MS-WPRN] section 3.1."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urljoin

import requests

from drivers.archives import cab, limits, paths
from drivers.archives.errors import PackageError
from drivers.archives.text import Encodings
from drivers.archives.tree import PackageFile, Scratch, Tree
from drivers.inf.analysis import analyse
from drivers.inf.findings import CatalogState
from drivers.inf.payload import DAT_NAME
from printers.protocol.errors import FormatError
from printers.protocol.windows.bin_file import BinFile
from printers.protocol.windows.client_info import Client
from printers.protocol.windows.dat_file import DatFile
from printers.webpnp.verifying import NotReadError, read_back

_TIMEOUT_SECONDS = 60
_LARGEST_SETTINGS = 16 * limits.MIB


@dataclass(frozen=True)
class Explained:
    """What a driver download holds. `second_reading` says whether cabarchive read the same."""

    dat: DatFile
    settings: BinFile
    files: list[PackageFile]
    warnings: list[str]
    second_reading: str = ""


def select(url: str, client: Client, ca_file: str | None) -> str:
    """Send a driver request for this client, and return the URL to which the server redirects."""
    url = f"{url.partition('?')[0]}?{client.query}"
    with _get(url, ca_file, follows_redirects=False) as response:
        if response.status_code == 302 and (location := response.headers.get("Location")):
            return urljoin(url, location)
        is_text = response.headers.get("Content-Type", "").lower().startswith("text/plain")
        reason = next(response.iter_content(500), b"") if is_text else b""
        problem = f"The server answered HTTP {response.status_code}, not a redirect to the driver."
        raise FormatError(f"{problem} {reason.decode(errors='replace').strip()}".strip())


def download(url: str, destination: Path, ca_file: str | None) -> None:
    with _get(url, ca_file, follows_redirects=True) as response, destination.open("wb") as out:
        if response.status_code != 200:
            raise FormatError(f"The download failed with HTTP {response.status_code}.")
        try:
            for chunk in response.iter_content(limits.READ_CHUNK):
                out.write(chunk)
                if out.tell() > limits.CABINET_BYTES:
                    raise FormatError("The download is larger than any .webpnp file can be.")
        except requests.exceptions.ChunkedEncodingError as error:
            raise FormatError("The download broke off early. Try again.") from error


@contextmanager
def _get(url: str, ca_file: str | None, follows_redirects: bool) -> Iterator[requests.Response]:
    place = url.partition("?")[0]  # A signed URL's query is a secret.
    # The system's CAs include a site's own, which the list that comes with requests lacks.
    system = ssl.get_default_verify_paths()
    try:
        with requests.get(
            url,
            headers={"Accept-Encoding": "identity"},
            verify=ca_file or system.cafile or system.capath or True,
            allow_redirects=follows_redirects,
            stream=True,
            timeout=_TIMEOUT_SECONDS,
        ) as response:
            yield response
    except FormatError:
        raise
    except (requests.exceptions.InvalidSchema, requests.exceptions.MissingSchema) as error:
        raise FormatError(f"{place} is not an http or https URL.") from error
    except (OSError, ValueError) as error:
        reason: BaseException = error
        while earlier := reason.__cause__ or reason.__context__:  # The first says it most plainly.
            reason = earlier
        raise FormatError(f"Cannot fetch {place}: {reason}.") from error


def explain(package: Path, client: Client, scratch: Scratch) -> Explained:
    """Unpack a .webpnp, and check it against [MS-WPRN] section 2.2.7."""
    tree = Tree(scratch, Encodings())
    cab.extract(package, "The download", tree)
    files = list(tree)
    second_reading = _read_again(package, tree)
    dat = DatFile.decode(_read_small_file(_member(tree, DAT_NAME)))
    settings = BinFile.decode(_read_small_file(_member(tree, dat.bin_name)))
    inf = _member(tree, dat.inf_name)
    if dat.packages and client.version.major < 6:
        raise FormatError(f"{DAT_NAME} uses /Q, which needs Windows Vista or later, not {client}.")
    for name in dat.packages:
        cab.extract(_member(tree, name).location, name, tree)
    warnings = list(_warnings(tree, inf, dat.driver_name, client))
    return Explained(dat, settings, files, warnings, second_reading)


def _read_again(package: Path, tree: Tree) -> str:
    """Check that cabarchive, an independent reader, gets the same files. Return the outcome."""
    try:
        files = read_back(package)
    except NotReadError as error:
        return f"Not checked with cabarchive, the second unpacker: {error}."
    theirs = {paths.fold(paths.clean_member_name(name)): data for name, data in files.items()}
    for file in tree:
        if theirs.get(paths.fold(file.path)) != file.location.read_bytes():
            raise FormatError(f"The second unpacker, cabarchive, reads {file.path} differently.")
    return "Checked with a second unpacker: cabarchive reads the same files."


def _warnings(tree: Tree, inf: PackageFile, model_name: str, client: Client) -> Iterator[str]:
    """Yield the reasons why a well-formed driver download might still not install."""
    try:
        found = next((each for each in analyse(tree).infs if each.path == inf.path), None)
    except PackageError as error:
        yield str(error)
        return
    offered = found.architectures.get(client.architecture) if found else None
    models = {name.lower(): each for name, each in offered.all_models.items()} if offered else {}
    model = models.get(model_name.lower())
    if not model or set(client.versions_served).isdisjoint(model.windows):
        yield f"{inf.path} does not offer {model_name} to {client}."
    if offered and offered.missing:
        yield f"{inf.path} names files that the download lacks: {', '.join(offered.missing)}."
    if found and found.catalog != CatalogState.MATCHES:
        yield f"The driver is unsigned, or does not match its signature (catalog: {found.catalog})."


def _member(tree: Tree, name: str) -> PackageFile:
    if file := tree.get(name.replace("\\", "/")):
        return file
    raise FormatError(f"The download lacks {name}.")


def _read_small_file(file: PackageFile) -> bytes:
    if file.size > _LARGEST_SETTINGS:
        raise FormatError(f"{file.path} is far too large, at {file.size:,} bytes.")
    return file.location.read_bytes()
