"""Commands and scripts that install a printer."""

import base64
import json
import re
import shlex
import tempfile
import zipfile
from typing import IO

from django.template.loader import render_to_string
from django.utils.text import slugify

from drivers.archives.windows import NEWEST_WINDOWS, Architecture
from drivers.models import SupportFile
from drivers.storage import object_store
from printers.agent import installs, packaging
from printers.driverless.setup import Setup
from printers.models import Printer, WebPnp
from printers.models.webpnp import support_file_path
from printers.protocol import names

# PowerShell takes each of these for a single quote.
_QUOTES = re.compile("['\u2018\u2019\u201a\u201b]")
_SCRIPTED = (Architecture.X86, Architecture.AMD64, Architecture.ARM64)


class NothingToInstallError(Exception):
    """The printer has no driver download that a script could install."""


def powershell_string(text: object) -> str:
    """Return the text as a PowerShell string in single quotes, in which nothing expands."""
    return "'" + _QUOTES.sub(r"\g<0>\g<0>", str(text)) + "'"


def scripted_packages(packages: list[WebPnp]) -> list[WebPnp]:
    """Return the driver downloads for Windows 10 and 11, whose cmdlets the scripts need."""
    newest = str(NEWEST_WINDOWS)
    return [each for each in packages if newest in each.windows and each.architecture in _SCRIPTED]


def script_name(printer: Printer) -> str:
    """Return the script's file name. It is plain ASCII, because a command also shows it."""
    slug = slugify(printer.name)[:60]
    if not slug or not printer.name.isascii():  # The slug alone may not tell printers apart.
        slug = f"{slug}-{printer.pk}".lstrip("-")
    return f"install-{slug}.ps1"


def install_script(printer: Printer, base_url: str) -> bytes:
    return _render("install.ps1", printer, base_url)


def bundle(printer: Printer, base_url: str) -> IO[bytes]:
    """Return a zip for Intune or Group Policy, with the scripts and the driver downloads."""
    names_of_files = ("install.ps1", "detect.ps1", "uninstall.ps1", "README.txt")
    texts = {name: _render(name, printer, base_url) for name in names_of_files}
    file = tempfile.TemporaryFile()  # noqa: SIM115  The response closes it.
    with zipfile.ZipFile(file, "w") as archive:
        for name, text in texts.items():
            archive.writestr(name, text)
        for name, package in {_file_name(p): p for p in _packages(printer, base_url)}.items():
            with archive.open(name, "w") as member:
                member.writelines(object_store().read(package.key))
    return file


def plans(printer: Printer, base_url: str, *, with_settings: bool = True) -> list[str]:
    """Return what the scripts install, as one JSON text for each processor.

    The detection script goes without the settings, because Intune limits its size.
    """
    settings_file = installs.settings_of(printer)
    drivers = installs.DriverCache()
    made = []
    wanted = installs.described(printer, base_url, settings_file)
    if with_settings:
        wanted["SettingsData"] = base64.b64encode(settings_file).decode()
    for package in _packages(printer, base_url):
        if install := drivers.install_of(package):
            download = {"Url": package.url, "File": _file_name(package), "Size": package.size}
            plan = {
                "Architecture": package.architecture,
                "Printers": [wanted | {"Model": install.model, "Driver": install.driver["Id"]}],
                "Drivers": [install.driver | download | {"Sha256": package.file_sha256()}],
            }
            made.append(json.dumps(plan))
    if printer.driverless:
        raise NothingToInstallError(f"{printer} is driverless. Deploy it with the agent.")
    if not made:
        raise NothingToInstallError(f"{printer} has no driver download for Windows 10 or 11 yet.")
    return made


def _packages(printer: Printer, base_url: str) -> list[WebPnp]:
    return scripted_packages(WebPnp.objects.of(printer, base_url))


def _file_name(package: WebPnp) -> str:
    return f"{package.digest[:16]}.webpnp"


def _render(name: str, printer: Printer, base_url: str) -> bytes:
    context = {
        "printer": printer,
        "plans": plans(printer, base_url, with_settings=name == "install.ps1"),
        "windows": (packaging.SOURCES / "windows.ps1").read_text(),
        "code": packaging.code(),
    }
    return packaging.for_windows(render_to_string(f"printers/scripts/{name}", context))


def _queue_name(printer: Printer) -> str:
    """Return an ASCII name that no other printer gets, as lpadmin overwrites a queue unasked."""
    if re.fullmatch(r"[A-Za-z][A-Za-z0-9 -]*", printer.name):
        return printer.name.lower().replace(" ", "_")
    slug = slugify(printer.name)[:60]
    return f"{slug if slug[:1].isalpha() else 'printer'}.{printer.pk}"


def cups_options(printer: Printer) -> list[str]:
    """Return lpadmin's options for the printing defaults that the device can follow."""
    setup = Setup.of(printer)
    defaults = dict(setup.defaults)
    options = []
    if (duplex := defaults.get("duplex")) == "one-sided":
        options.append("sides=one-sided")
    elif duplex and setup.device_duplex:
        options.append(f"sides=two-sided-{duplex}")
    if defaults.get("color") == "mono" or setup.mono_only:
        options.append("print-color-mode-default=monochrome")
    if (paper := defaults.get("paper")) and "paper" not in setup.impossible_defaults:
        options.append(f"PageSize={paper}")
    return [word for option in options for word in ("-o", option)]


def cups_command(printer: Printer, base_url: str, ppd: SupportFile | None) -> str:
    """Return the shell command that adds the printer on macOS or Linux."""
    queue = _queue_name(printer)
    setup = Setup.of(printer)
    # Driverless jobs go through the server even with direct printing, because the server converts
    # them and applies the printing defaults.
    is_direct = printer.direct and (ppd or not setup.serves("cups"))
    uri = str(printer.device) if is_direct else names.ipp_uri(base_url, printer.name)
    words = ["lpadmin", "-p", queue, "-E", "-v", uri, "-D", printer.name]
    words += ["-L", printer.location] if printer.location else []
    options = cups_options(printer)
    if not ppd:
        is_raw = setup.is_known and not setup.serves("cups")
        command = shlex.join([*words, "-m", "raw" if is_raw else "everywhere"])
        if is_raw or not any(each.startswith("sides=two") for each in options):
            return command
        # CUPS asks the printer for its defaults, but makes every new queue one-sided. It writes
        # the queue's PPD after lpadmin has ended, and drops options that are set before that.
        return f"{command} &&\nsleep 3 && {shlex.join(['lpadmin', '-p', queue, *options])}"
    fetch = ["curl", "-fsSg", "-o", f"{queue}.ppd", base_url + support_file_path(printer.name, ppd)]
    return f"{shlex.join(fetch)} &&\n{shlex.join([*words, *options, '-P', f'{queue}.ppd'])}"
