"""Conversion beside cupsd, and what it costs other clients."""

import html
import statistics
import sys
import time
from contextlib import ExitStack
from functools import partial
from itertools import product
from subprocess import DEVNULL, run

from playwright.sync_api import sync_playwright

from benchmarks.common import medians, names, new_site, say, seconds
from benchmarks.jobs import ask, connect, wait_until_printed
from benchmarks.serving import PROCESSES
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import Operation, Tag
from printers.protocol.ipp.structures import resolutions
from tests.support import pages
from tests.support.cups import Cups
from tests.support.devices import IppDevice, SocketDevice
from tests.support.environment import ROOT, program, wait_for
from tests.support.site import WINDOWS_11
from wprn_site.demo import DRIVER_FOLDER

PPDS = {
    "postscript": DRIVER_FOLDER / "wprndemo.ppd",
    "pclxl": "/usr/share/ppd/cupsfilters/pxlcolor.ppd",
}
# How the renderer that WPRN uses makes each language with nothing around it.
GHOSTSCRIPT = ["gs", "-q", "-dSAFER", "-o", "-"]
DRAWING = (
    "import sys, pypdfium2\nfor page in pypdfium2.PdfDocument(sys.argv[1]): page.render(300 / 72)"
)
ALONE = {
    "postscript": ["pdftops", "-r", "600", "{}", "-"],
    "pclxl": [*GHOSTSCRIPT, "-sDEVICE=pxlcolor", "-r600", "-dNOINTERPOLATE", "{}"],
    "raster": [sys.executable, "-c", DRAWING, "{}"],
}
RASTER_DEVICE = {
    "document-format-supported": values(Tag.MEDIA_TYPE, "image/pwg-raster"),
    "pwg-raster-document-resolution-supported": resolutions(300),
    "pwg-raster-document-type-supported": values(Tag.KEYWORD, "srgb_8"),
    "color-supported": values(Tag.BOOLEAN, True),
    "print-color-mode-supported": values(Tag.KEYWORD, "color"),
    "media-supported": values(Tag.KEYWORD, "iso_a4_210x297mm"),
    "media-default": values(Tag.KEYWORD, "iso_a4_210x297mm"),
}
AT_ONCE = 10


def _row(name, device, language):
    return {"name": name, "device_uri": device.uri, "language": language, "can_color": "yes"}


def _print(port, name, document):
    with connect(port) as connection:
        ask(connection, name, Operation.PRINT_JOB, [document], document_format="application/pdf")


def real_text():
    """Return 20 pages of WPRN's own manual, as Chromium prints it, with its fonts embedded."""
    text = " ".join(each.read_text() for each in sorted((ROOT / "docs").glob("*.md")))
    page = "".join(f"<p>{html.escape(each)}" for each in text.split("\n\n"))
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=program("chromium")).new_page()
        tab.set_content(f'<body style="font: 10pt DejaVu Serif">{page}')
        margins = dict.fromkeys(("top", "bottom", "left", "right"), "2cm")
        return tab.pdf(format="A4", margin=margins, page_ranges="1-20")


def beside_cupsd(folder):
    text = real_text()
    scanned = pages.ghostscript(text, "-sDEVICE=pdfimage24", "-r200", "-sCompression=JPEG")
    with (
        new_site(folder / "site") as site,
        Cups() as cups,
        SocketDevice() as raw,
        IppDevice() as modern,
    ):
        modern.attributes |= RASTER_DEVICE
        site.import_driver()
        site.add_printers(*(_row(n, raw, n) for n in PPDS), _row("raster", modern, ""))
        site.start(*PROCESSES)
        for name, ppd in PPDS.items():
            cups.add_queue(name, f"{raw.uri}/?snmp=false", "-P", ppd)
        cups.add_queue("raster", f"{modern.uri}?snmp=false", "-m", "everywhere")
        wait_for((cups.folder / "ServerRoot/ppd/raster.ppd").exists)
        cups.add_queue("raster", f"{raw.uri}/?snmp=false")  # This spares cupsd its IPP backend.

        def through(port, name, document):
            time.sleep(1.5)
            device = modern if (port, name) == (site.port, "raster") else raw
            count, start = len(device.jobs) + 1, time.perf_counter()
            _print(port, name, document)
            wait_until_printed([device], count)
            return (raw.last_byte_at if device is raw else time.perf_counter()) - start

        for (kind, document), name in product({"text": text, "scanned": scanned}.items(), ALONE):
            (file := folder / "document.pdf").write_bytes(document)
            command = [file if word == "{}" else word for word in ALONE[name]]
            ours, peer, alone = medians(
                5,
                ours=partial(through, site.port, name, document),
                cupsd=partial(through, cups.port, name, document),
                alone=partial(seconds, partial(run, command, stdout=DEVNULL, stderr=DEVNULL)),
            )
            say(
                f"{kind} to {name}: {ours:.2f} s, {peer / ours:.2f} times cupsd's speed. "
                f"The renderer alone takes {alone:.2f} s, and cupsd {peer:.2f} s"
            )


def selection_meanwhile(folder):
    document = pages.drawing(200)
    with new_site(folder / "site") as site, ExitStack() as stack:
        devices = {name: stack.enter_context(SocketDevice()) for name in names(AT_ONCE)}
        site.import_driver()
        site.add_printers(*(_row(name, device, "pclxl") for name, device in devices.items()))
        site.run("build_webpnp")
        connection = stack.enter_context(connect(site.start(*PROCESSES).port))

        def select():
            connection.request("GET", f"/printers/p0/.printer?createexe&{WINDOWS_11}")
            connection.getresponse().read()

        def latencies(goes_on):
            found = []
            while goes_on(found):
                time.sleep(0.005)
                found.append(1000 * seconds(select))
            return statistics.median(found), statistics.quantiles(found, n=100)[-1]

        idle = latencies(lambda found: len(found) < 800)
        for name in devices:
            _print(site.port, name, document)
        busy = latencies(lambda _: not all(each.begun for each in devices.values()))
    for label, before, during in zip(("median", "99th percentile"), idle, busy, strict=True):
        say(f"{label}: {during:.2f} ms, {during / before:.2f} times its idle {before:.2f} ms")
