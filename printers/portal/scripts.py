"""Commands and scripts that install a printer."""

import re
import shlex
import tempfile
import zipfile
from typing import IO, Any

from django.template.loader import render_to_string
from django.utils.text import slugify

from drivers.formats.windows import NEWEST_WINDOWS, Architecture
from drivers.models import SupportFile
from drivers.storage import object_store
from printers.models import Printer, WebPnp
from printers.models.webpnp import support_file_path
from printers.protocol import names

# PowerShell takes each of these for a single quote.
_QUOTES = re.compile("['\u2018\u2019\u201a\u201b]")
_SCRIPTED = (Architecture.X86, Architecture.AMD64, Architecture.ARM64)


class NothingToInstallError(Exception):
    pass


def powershell_string(text: object) -> str:
    return "'" + _QUOTES.sub(r"\g<0>\g<0>", str(text)) + "'"


def scripted_packages(packages: list[WebPnp]) -> list[WebPnp]:
    """The scripts need the print cmdlets of today's Windows."""
    newest = str(NEWEST_WINDOWS)
    return [each for each in packages if newest in each.windows and each.architecture in _SCRIPTED]


def install_script(printer: Printer, base_url: str) -> bytes:
    return _render("install.ps1", _context(printer, base_url))


def bundle(printer: Printer, base_url: str) -> IO[bytes]:
    """A zip for Intune or Group Policy. It holds the packages, so it never goes out of date."""
    context = _context(printer, base_url)
    file = tempfile.TemporaryFile()  # noqa: SIM115  The response closes it.
    with zipfile.ZipFile(file, "w") as archive:
        for name in ("install.ps1", "detect.ps1", "uninstall.ps1", "README.txt"):
            archive.writestr(name, _render(name, context))
        for package in {each.digest: each for each in context["packages"]}.values():
            with archive.open(f"{package.digest[:16]}.webpnp", "w") as member:
                member.writelines(object_store().read(package.key))
    return file


def _context(printer: Printer, base_url: str) -> dict[str, Any]:
    packages = scripted_packages(WebPnp.objects.of(printer, base_url))
    if not packages:
        raise NothingToInstallError(f"{printer} has no built driver for Windows 10 and 11 yet.")
    socket = printer.device if printer.direct and printer.device.is_socket else None
    return {
        "printer": printer,
        "packages": packages,
        "socket": socket,
        "port": f"IP_{socket.host}_{socket.port}" if socket else printer.port_url(base_url),
    }


def _render(name: str, context: dict[str, Any]) -> bytes:
    lines = render_to_string(f"printers/scripts/{name}", context).strip().split("\n")
    # Without a byte-order mark, PowerShell 5.1 reads a script as ANSI.
    return "\r\n".join([*lines, ""]).encode("utf-8-sig")


def cups_command(printer: Printer, base_url: str, ppd: SupportFile | None) -> str:
    """For a shell on macOS or Linux."""
    queue = slugify(printer.name) or f"printer-{printer.pk}"
    uri = str(printer.device) if printer.direct else names.ipp_uri(base_url, printer.name)
    words = ["lpadmin", "-p", queue, "-E", "-v", uri, "-D", printer.name]
    words += ["-L", printer.location] if printer.location else []
    if not ppd:
        return shlex.join([*words, "-m", "raw" if printer.device.is_raw else "everywhere"])
    fetch = ["curl", "-fsSg", "-o", f"{queue}.ppd", base_url + support_file_path(printer.name, ppd)]
    return f"{shlex.join(fetch)} &&\n{shlex.join([*words, '-P', f'{queue}.ppd'])}"
