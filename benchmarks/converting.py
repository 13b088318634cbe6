"""Conversion beside cupsd, and what it costs other clients."""

import statistics
import time
from contextlib import ExitStack
from functools import partial
from itertools import product

from benchmarks.common import medians, names, new_site, say, seconds
from benchmarks.jobs import ask, connect, wait_until_printed
from benchmarks.serving import PROCESSES
from printers.protocol.ipp.codes import Operation
from tests.support import pages
from tests.support.cups import Cups
from tests.support.devices import SocketDevice
from tests.support.site import WINDOWS_11
from wprn_site.demo import DRIVER_FOLDER

PPDS = {
    "postscript": DRIVER_FOLDER / "wprndemo.ppd",
    "pclxl": "/usr/share/ppd/cupsfilters/pxlcolor.ppd",
}
AT_ONCE = 10


def _row(name, device, language):
    return {"name": name, "device_uri": device.uri, "language": language, "can_color": "yes"}


def _print(port, name, document):
    with connect(port) as connection:
        ask(connection, name, Operation.PRINT_JOB, [document], document_format="application/pdf")


def beside_cupsd(folder):
    documents = {
        "simple": pages.drawing(20),
        "scanned": pages.drawing(20, pages.A4, "pdfimage24", "-r200"),
    }
    with new_site(folder / "site") as site, Cups() as cups, SocketDevice() as device:
        site.import_driver()
        site.add_printers(*(_row(name, device, name) for name in PPDS))
        site.start(*PROCESSES)
        for name, ppd in PPDS.items():
            cups.add_queue(name, f"{device.uri}/?snmp=false", "-P", ppd)

        def through(port, name, document):
            time.sleep(0.3)
            count, start = len(device.jobs) + 1, time.perf_counter()
            _print(port, name, document)
            wait_until_printed([device], count)
            return device.last_byte_at - start

        for (kind, document), name in product(documents.items(), PPDS):
            ours, peer = medians(
                7,
                ours=partial(through, site.port, name, document),
                cupsd=partial(through, cups.port, name, document),
            )
            say(f"{kind} to {name}: {ours:.2f} s, {peer / ours:.2f} times cupsd's speed")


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
