"""The ways to install a printer, as its page shows them."""

from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from django.db.models import Q
from rapidfuzz import fuzz
from rapidfuzz.utils import default_process

from drivers.archives.windows import Architecture
from drivers.models import SupportFile
from printers.driverless.setup import NEEDS, Setup
from printers.models import Printer, WebPnp
from printers.models.webpnp import support_file_path
from printers.portal import scripts
from printers.protocol import names
from printers.serving import listing
from printers.status import FAULTS, in_state, states_of

# Phones name a desktop system in their User-Agent too, so they are looked for first.
_USER_AGENT_WORDS = {
    "android": ("android",),
    "ios": ("iphone", "ipad"),
    "chromeos": ("cros ",),
    "macos": ("macintosh",),
    "linux": ("linux", "x11"),
    "windows": ("",),
}
# How many other printers are examined, and suggested, if this one does not work on a system.
_MOST_CONSIDERED = 200
_MOST_SUGGESTED = 3


class Instructions(NamedTuple):
    title: str
    template: str
    facts: dict[str, Any]


def instructions_for(
    printer: Printer, base_url: str, user_agent: str, address: str = ""
) -> list[Instructions]:
    """Return the instructions for each operating system, with the visitor's own first.

    `address` is the visitor's IP address, which limits the other printers that are suggested.
    """
    files = list(printer.driver.support_files.all()) if printer.driver else []
    setup = Setup.of(printer)
    neighbours = cache(partial(_neighbours, printer, address))

    def way(title: str, template: str, system: str, facts: dict[str, Any]) -> Instructions:
        def others() -> list[Printer]:
            usable = (each.printer for each in neighbours() if each.setup.serves(system))
            return list(islice(usable, _MOST_SUGGESTED))

        common = {"works": setup.serves(system), "is_known": setup.is_known, "others": others}
        return Instructions(title, template, common | _addresses(printer, base_url) | facts)

    windows = _windows(printer, base_url)
    ways = {"windows": way("Windows", "windows", "windows", windows)}
    if windows["lacks_arm"]:
        ways["windows_arm"] = way("Windows on ARM", "windows_arm", "windows", {})
    ways |= {
        "macos": way("macOS", "macos", "macos", _cups(printer, base_url, files, "macos")),
        "linux": way("Linux", "linux", "cups", _cups(printer, base_url, files, "linux")),
        "ios": way("iPhone and iPad", "ios", "ios", {}),
        "android": way("Android", "android", "android", {}),
        "chromeos": way("Chromebook", "chromeos", "cups", {}),
    }
    own = next(
        name
        for name, marks in _USER_AGENT_WORDS.items()
        if any(m in user_agent.lower() for m in marks)
    )
    return [ways.pop(own), *ways.values()]


def _neighbours(printer: Printer, address: str) -> list[listing.Listed]:
    """Return other printers that the visitor may use, the most similar location first."""
    others = Printer.objects.open_to(address).exclude(pk=printer.pk).filter(paused=False)
    others = others.filter(~Q(language="") | Q(device_traits__has_key="formats"))
    others = others.exclude(in_state(states_of(others), FAULTS))
    here = default_process(printer.location)
    likeness = {
        pk: fuzz.token_set_ratio(default_process(location), here)
        for pk, location in others.values_list("pk", "location")
    }
    nearest = sorted(likeness, key=lambda pk: -likeness[pk])[:_MOST_CONSIDERED]
    printers = sorted(Printer.objects.filter(pk__in=nearest), key=lambda each: -likeness[each.pk])
    return listing.usable(printers, *NEEDS)


def _windows(printer: Printer, base_url: str) -> dict[str, Any]:
    packages = WebPnp.objects.of(printer, base_url)
    current = scripts.scripted_packages(packages)
    has_arm = any(each.architecture == Architecture.ARM64 for each in current)
    return {
        "url": printer.url(base_url),
        "lacks_arm": not printer.driverless and not has_arm,
        "lacks_x64": bool(packages) and all(e.architecture != Architecture.AMD64 for e in packages),
        "packages": packages,
        "command": rf"powershell -ExecutionPolicy Bypass -File .\{scripts.script_name(printer)}",
        "has_script": bool(current),
    }


def _addresses(printer: Printer, base_url: str) -> dict[str, Any]:
    """Return the printer's address for clients without a driver, whole and in parts."""
    url = base_url + names.printer_path(printer.name)
    uri = names.ipp_uri(base_url, printer.name)
    parts = urlsplit(uri)
    return {
        "uri": uri,
        "host": parts.netloc,
        "queue": parts.path.removeprefix("/"),
        "is_secure": parts.scheme == "ipps",
        "ipp_url": url,
        "class_command": f"Add-Printer -IppURL {scripts.powershell_string(url)}",
    }


def _cups(printer: Printer, base_url: str, files: list[SupportFile], system: str) -> dict[str, Any]:
    """Return the command and the vendor's files that install the printer on macOS or Linux."""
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
