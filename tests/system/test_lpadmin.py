"""The portal's lpadmin command, run against CUPS."""

import html
import re
import shlex

import pytest

from printers.portal.scripts import cups_options
from wprn_site.demo import DRIVER_FOLDER

pytestmark = pytest.mark.slow


def test_a_driverless_queue_has_the_printing_defaults(site, cups):
    device = {"driver": "", "driverless": "yes", "language": "postscript", "can_color": "yes"}
    defaults = {"duplex": "long-edge", "paper": "A5", "color": "mono"}
    site.add_printers({"name": "Склад 1"} | device | defaults)
    site.start()
    page = site.http.get("/printers/Склад 1/").text
    command = html.unescape(re.search("lpadmin -p[^<]*", page)[0])
    cups.run("sh", "-c", command)
    chosen = cups.run("lpoptions", "-p", shlex.split(command)[2], "-l").split()
    assert {"*DuplexNoTumble", "*A5", "*Gray"} <= set(chosen)


def test_a_queue_with_a_ppd_has_the_printing_defaults(driver, add_printer, cups):
    printer = add_printer(driver, duplex="short-edge", paper="Letter")
    ppd = DRIVER_FOLDER / "wprndemo.ppd"
    cups.add_queue("q", printer.device_uri, "-P", ppd, *cups_options(printer))
    assert {"*DuplexTumble", "*Letter"} <= set(cups.run("lpoptions", "-p", "q", "-l").split())
