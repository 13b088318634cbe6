"""The ways to install a printer, as its page shows them."""

from typing import Any, NamedTuple

from drivers.models import SupportFile
from printers.models import Printer, WebPnp
from printers.models.webpnp import support_file_path
from printers.portal import scripts
from printers.protocol import names

# Phones name a desktop system in their User-Agent too, so they are looked for first.
_MARKS = {
    "driverless": ("android", "iphone", "ipad", "cros "),
    "macos": ("macintosh",),
    "linux": ("linux", "x11"),
    "windows": ("",),
}


class Way(NamedTuple):
    title: str
    template: str
    facts: dict[str, Any]


def ways_to_install(printer: Printer, base_url: str, user_agent: str) -> list[Way]:
    """The visitor's own system comes first."""
    files = list(printer.driver.support_files.all())
    ways = {
        "windows": Way("Windows", "windows", _windows(printer, base_url)),
        "macos": Way("macOS", "cups", _cups(printer, base_url, files, "macos")),
        "linux": Way("Linux", "cups", _cups(printer, base_url, files, "linux")),
        "driverless": Way("Without a driver", "driverless", _driverless(printer, base_url)),
    }
    own = next(
        name for name, marks in _MARKS.items() if any(m in user_agent.lower() for m in marks)
    )
    return [ways.pop(own), *ways.values()]


def _windows(printer: Printer, base_url: str) -> dict[str, Any]:
    packages = WebPnp.objects.of(printer, base_url)
    return {
        "url": printer.url(base_url),
        "packages": packages,
        "command": rf"powershell -ExecutionPolicy Bypass -File .\{scripts.script_name(printer)}",
        "has_script": bool(scripts.scripted_packages(packages)),
    }


def _driverless(printer: Printer, base_url: str) -> dict[str, Any]:
    url = printer.device.web_url if printer.direct else base_url + names.printer_path(printer.name)
    return {
        "uri": printer.device.ipp_uri if printer.direct else names.ipp_uri(base_url, printer.name),
        "command": f"Add-Printer -IppURL {scripts.powershell_string(url)}",
    }


def _cups(printer: Printer, base_url: str, files: list[SupportFile], system: str) -> dict[str, Any]:
    suited = [
        file for file in files if {system, SupportFile.System.ANY} & {*file.system.split(",")}
    ]
    ppds = [file for file in suited if file.kind == SupportFile.Kind.PPD]
    ppd = max(ppds, key=lambda file: file.pk, default=None)
    return {
        "ppd": ppd,
        "command": scripts.cups_command(printer, base_url, ppd),
        "files": [(file, support_file_path(printer.name, file)) for file in suited],
    }
