"""Real clients without a driver, in front of a real server: ipptool, cupsd, zeroconf, the agent."""

import os
import plistlib
import re
import shutil
import subprocess
import time
from contextlib import ExitStack

import pytest
from zeroconf import ServiceBrowser, Zeroconf

from printers.protocol.ipp.codes import Operation
from tests.support import pages
from tests.support.devices import IppDevice
from tests.support.environment import program, shared, wait_for
from tests.support.fleet import change, unpack_agent
from tests.support.ipp_client import call, job_id
from tests.support.pc.windows import CLASS_DRIVER, POLICIES
from wprn_site.demo import DRIVER_FOLDER

SELF_CERTIFICATION = os.environ.get("PWG_TESTS")  # The folder tests of istopwg/ippeveselfcert.
PLAIN = {"driver": "", "driverless": "yes"}
POSTSCRIPT = {"language": "postscript", "can_color": "yes", "can_duplex": "yes"}
pytestmark = pytest.mark.slow


def is_polled(site, count):
    return site.ask("Printer.objects.filter(device_traits__has_key='formats').count()") == count


@pytest.fixture
def both(site, cups, socket_device):
    """A PostScript socket device, by itself as "old" and behind a CUPS queue as "modern"."""
    program("bwrap")
    socket_device.documents = []
    queue = cups.add_queue(
        "device", f"{socket_device.uri}/?snmp=false", "-P", DRIVER_FOLDER / "wprndemo.ppd"
    )
    defaults = PLAIN | {"paper": "A4", "duplex": "long-edge"}
    site.add_printers(
        defaults | POSTSCRIPT | {"name": "old", "device_uri": socket_device.uri},
        defaults | {"name": "modern", "device_uri": queue},
    )
    site.env["WPRN_KEEP_JOB_TITLES"] = "true"  # The PWG's tests ask for finished jobs' titles.
    site.start()
    wait_for(lambda: is_polled(site, 1))
    time.sleep(0.6)  # For so long a web process trusts its copy of the printers.
    return site


def test_ipptool_passes_ipp_everywhere_and_cupsd_prints(both, cups, socket_device, tmp_path):
    (document := tmp_path / "a.pdf").write_bytes(original := pages.drawing(3))
    for count, name in enumerate(("old", "modern"), 1):
        uri = f"ipp://127.0.0.1:{both.port}/printers/{name}"
        cups.add_queue(name, f"{uri}?snmp=false", "-m", "everywhere")
        wait_for((cups.folder / f"ServerRoot/ppd/{name}.ppd").exists)
        chosen = cups.run("lpoptions", "-p", name, "-l")
        assert "*A4" in chosen
        assert "DuplexNoTumble" in chosen
        cups.run("lp", "-d", name, "-o", "sides=two-sided-long-edge", document)
        wait_for(lambda: len(socket_device.documents) == count)  # noqa: B023
        got = pages.rendered(socket_device.documents[-1])[:3]
        pairs = zip(got, pages.rendered(original), strict=True)
        assert max(pages.difference(*pair) for pair in pairs) < 4
        assert b"/Duplex true /Tumble false" in socket_device.documents[-1]
    assert cups.run("lpstat", "-h", f"127.0.0.1:{both.port}", "-v").count("/printers/") == 2
    for name in ("old", "modern"):
        options = ["-t", "-I", "-V", "2.0", "-d", "NOPRINT=1", "-f", document]
        uri = f"ipp://127.0.0.1:{both.port}/printers/{name}"
        command = [program("ipptool"), *options, uri, "ipp-everywhere.test"]
        report = subprocess.run(command, capture_output=True, text=True).stdout
        assert "[FAIL]" not in report, report
        assert "PWG 5100.14 section 5.1/5.2" in report


@pytest.mark.skipif(not SELF_CERTIFICATION, reason="The PWG's own tests are not in any package.")
@pytest.mark.parametrize("suite", ["ipp-tests.test", "document-tests.test"])
@pytest.mark.parametrize("name", ["old", "modern"])
def test_the_pwgs_self_certification(both, tmp_path, name, suite):
    """Debian's ipptool cannot make pages, so it is given Ghostscript's."""
    shutil.copytree(SELF_CERTIFICATION, folder := tmp_path / "tests")
    (folder / "page.pwg").write_bytes(pages.raster(pages=1))
    text = re.sub(
        r"GENERATE-FILE \{.*?\}", "FILE page.pwg", (folder / suite).read_text(), flags=re.S
    )
    (folder / suite).write_text(text)
    uri = f"ipp://127.0.0.1:{both.port}/printers/{name}"
    command = [program("ipptool"), "-t", "-I", "-T", "120", uri, suite]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    print(done.stdout, done.stderr)
    assert done.returncode == 0
    assert "[FAIL]" not in done.stdout


def test_every_recorded_printer_gives_cups_a_usable_ppd(site, cups):
    recorded = sorted(shared("corpus/devices/ipp").iterdir())
    with ExitStack() as stack:
        devices = [stack.enter_context(IppDevice()) for _ in recorded]
        for device, path in zip(devices, recorded, strict=True):
            device.odd_answer = lambda *_, path=path: path.read_bytes()
        rows = zip(devices, recorded, strict=True)
        site.add_printers(*(PLAIN | {"name": p.stem, "device_uri": d.uri} for d, p in rows))
        site.start()
        wait_for(lambda: is_polled(site, len(recorded)))
        time.sleep(0.6)
        for name in (path.stem for path in recorded):
            cups.add_queue(name, f"ipp://127.0.0.1:{site.port}/printers/{name}", "-m", "everywhere")
            wait_for((cups.folder / f"ServerRoot/ppd/{name}.ppd").exists)
            chosen = cups.run("lpoptions", "-p", name, "-l")
            assert "A4" in chosen, name
            assert "ColorModel" in chosen, name


def test_announced_and_exported_entries_print(site, socket_device):
    program("bwrap")
    row = PLAIN | POSTSCRIPT | {"device_uri": socket_device.uri}
    name = f"Hall {site.port}"  # Another test run may be announcing, too.
    site.add_printers(row | {"name": name}, row | {"name": "Lab", "allowed_networks": "127.0.0.1"})
    site.env["WPRN_MDNS_INTERFACES"] = "127.0.0.1"
    site.start()
    seen, kind = set(), "_universal._sub._ipp._tcp.local."
    with Zeroconf(["127.0.0.1"]) as listener:
        ServiceBrowser(listener, kind, [lambda name, **_: seen.add(name)])
        wait_for(lambda: f"{name}._ipp._tcp.local." in seen)
        info = listener.get_service_info(kind, f"{name}._ipp._tcp.local.")
    assert "Lab._ipp._tcp.local." not in seen
    site.run("export_profile", "a.mobileconfig")
    profile = plistlib.loads((site.folder / "a.mobileconfig").read_bytes())
    (entry,) = profile["PayloadContent"][0]["AirPrint"]
    assert f'"rp={info.decoded_properties["rp"]}"' in site.run("export_dns", "--zone", "a.b").stdout
    for host, port, path in (
        (info.parsed_addresses()[0], info.port, info.decoded_properties["rp"]),
        (entry["IPAddress"], entry["Port"], entry["ResourcePath"]),
    ):
        url, page = f"http://{host}:{port}/{path}", pages.raster("appleraster", 1)
        job_id(call(site.http, url, Operation.PRINT_JOB, page, document_format="image/urf"))
    socket_device.wait_for_jobs(2)


def test_the_agent_moves_between_the_class_driver_and_the_vendors(site, pc):
    program("bwrap")
    site.import_driver()
    site.add_printers(POSTSCRIPT | {"name": "Hall"}, PLAIN | POSTSCRIPT | {"name": "Lab"})
    site.start("--workers", 0)
    change(site, "assign('Hall'); assign('Lab')")
    assert pc.agent("install", unpack_agent(site, pc)) == 0, pc.output
    by_class = lambda: {name: each.driver == CLASS_DRIVER for name, each in pc.printers.items()}
    reasons = lambda: site.ask(
        "dict(Installation.objects.values_list('printer__name', 'class_reason'))"
    )
    pc.modes = {"slow ipp printer"}
    assert (pc.agent(), by_class()) == (0, {"Hall": False, "Lab": True}), pc.output
    assert (pc.agent(), pc.changes) == (0, [])

    pc.modes, pc.refused = {"protected by user"}, {"AddIppPrinter": ""}
    assert (pc.agent(), by_class()) == (1, {"Hall": False, "Lab": True})
    pc.modes, pc.refused = {"protected by user", "stuck ipp printer"}, {}
    assert pc.agent() == 1
    pc.finish_adding()
    assert (pc.agent(), by_class()) == (0, {"Hall": True, "Lab": True}), pc.output
    wait_for(lambda: reasons() == {"Hall": "protected", "Lab": "driverless"})
    site.log_in()
    page = site.http.get("/admin/printers/computer/1/change/").text
    assert "Because this PC is in protected print mode" in page
    assert "Up to date" in page

    pc.modes = set()
    change(site, "change('Lab', name='Studio')")
    assert (pc.agent(), by_class()) == (0, {"Hall": False, "Studio": True}), pc.output
    assert (pc.agent(), pc.changes) == (0, [])
    pc.registry[rf"{POLICIES}\WPP"]["WindowsProtectedPrintGroupPolicyState"] = "1"
    assert pc.powershell(pc.folder / "agent.ps1", "-Task", "machine") == 0, pc.output
    assert by_class() == {"Hall": True, "Studio": True}
    change(site, "Assignment.objects.all().delete()")
    assert (pc.agent(), pc.printers) == (0, {})
