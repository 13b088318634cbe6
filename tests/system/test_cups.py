"""Real CUPS, in front of our URL and behind it."""

import html
import random
import re
import subprocess
import time

import pytest

from printers.protocol.ipp.codes import JobState, Operation, Status
from tests.support.devices import Job
from tests.support.environment import program, wait_for
from tests.support.ipp_client import call, job_id
from tests.support.strict_devices import KINDS, LpdDevice, OldIppDevice
from wprn_site.demo import DRIVER_FOLDER

pytestmark = pytest.mark.slow


def serve(site, device_uri, name="one", **columns):
    site.import_driver()
    site.add_printers({"name": name, "device_uri": device_uri} | columns)
    site.start()
    if device_uri.startswith("ipp"):
        wait_for(lambda: site.ask("DeviceStatus.objects.count()"))


@pytest.mark.parametrize("behind", ["cupsd", "socket", "lpd"])
def test_ipptool_passes_the_ipp_1_1_and_2_0_suites(site, cups, socket_device, tmp_path, behind):
    (document := tmp_path / "page.txt").write_text("A page\n")
    with LpdDevice() as lpd:
        queue = cups.add_queue("queue", socket_device.uri, "-P", DRIVER_FOLDER / "wprndemo.ppd")
        serve(site, {"cupsd": queue, "socket": socket_device.uri, "lpd": lpd.uri}[behind])
        ours = f"ipp://127.0.0.1:{site.port}/printers/one"
        for version in ("1.1", "2.0"):
            options = ["-t", "-I", "-V", version, "-d", "NOPRINT=1", "-f", document]
            command = [program("ipptool"), *options, ours, f"ipp-{version}.test"]
            report = subprocess.run(command, capture_output=True, text=True).stdout
            assert "[FAIL]" not in report, report
            assert report.count("[PASS]") >= 25, report
        subprocess.run([program("ipptool"), "-t", ours, "get-printer-attributes.test"], check=True)
    assert "Required Printer Description Attributes" in report


@pytest.mark.parametrize("kind", KINDS)
def test_a_cups_queue_prints_through_each_kind_of_device_once_it_is_on(site, cups, tmp_path, kind):
    (document := tmp_path / "job.bin").write_bytes(random.Random(3).randbytes(2_000_000))
    with kind(is_on=False) as device:
        serve(site, device.uri)
        cups.add_queue("ours", f"ipp://127.0.0.1:{site.port}/printers/one?snmp=false")
        cups.run("lp", "-d", "ours", "-o", "raw", document)
        wait_for(lambda: "is off" in site.run("list_jobs").stdout)
        assert not cups.run("lpstat", "-W", "completed", "-o", "ours")
        device.is_on = True
        wait_for(lambda: cups.run("lpstat", "-W", "completed", "-o", "ours"))
    assert device.printed == [document.read_bytes()]


def test_a_cups_queue_keeps_its_job_while_the_printer_is_paused(site, cups, device, tmp_path):
    serve(site, device.uri, paused="yes")
    cups.add_queue("ours", f"ipp://127.0.0.1:{site.port}/printers/one")
    (document := tmp_path / "job.bin").write_bytes(bytes(200_000))
    cups.run("lp", "-d", "ours", "-o", "raw", document)
    wait_for(lambda: "[Job 1] Started backend" in (cups.folder / "ErrorLog").read_text())
    time.sleep(6)  # The backend spends four of these asking for SNMP supplies.
    assert device.jobs == []
    site.add_printers({"name": "one", "device_uri": device.uri, "paused": "no"})
    assert wait_for(lambda: device.jobs) == [Job.of([document.read_bytes()])]


def test_jobs_in_another_cups_queue_are_out_of_reach(site, cups, socket_device):
    serve(site, cups.add_queue("ours", socket_device.uri))
    other = cups.add_queue("other", socket_device.uri).replace("ipp", "http", 1)
    ours = f"{site.url}/printers/one"
    _, theirs, own = (
        job_id(call(site.http, u, Operation.CREATE_JOB)) for u in (other, other, ours)
    )
    for operation in (Operation.GET_JOB_ATTRIBUTES, Operation.CANCEL_JOB):
        assert call(site.http, ours, operation, job_id=theirs).code == Status.NOT_FOUND
        assert call(site.http, ours, operation, job_id=own).code == Status.OK


@pytest.mark.parametrize("kind", ["ppd", "driverless"])
def test_the_linux_command_on_the_page_adds_a_queue_that_prints(site, cups, socket_device, kind):
    program("curl")
    ppd, name = DRIVER_FOLDER / "wprndemo.ppd", "Kiosk's $(id) `x` #2"
    # A CUPS queue with a PPD is a driverless device.
    queue = cups.add_queue("device", socket_device.uri, "-P", ppd)
    serve(site, socket_device.uri if kind == "ppd" else queue, name, location="-h; 2nd floor")
    if kind == "ppd":
        site.log_in()
        fields = {"driver": 1, "kind": "ppd", "system": "linux,macos", "processor": "unknown"}
        site.post_form(
            "/admin/drivers/supportfile/add/", {"file": ("a.ppd", ppd.read_bytes())}, **fields
        )
    path = html.unescape(re.search(r'<li><a href="([^"]+)', site.http.get("/printers/").text)[1])
    page = site.http.get(path, headers={"User-Agent": "X11; Linux"}).text
    cups.run("sh", "-c", html.unescape(re.search(r"<code>(.*?)</code>", page, re.DOTALL)[1]))
    described = cups.run("lpstat", "-l", "-p", "kiosks-id-x-2.1")
    assert f"Description: {name}\n" in described
    assert "Location: -h; 2nd floor\n" in described
    (cups.folder / "page.ps").write_text("%!PS\n72 72 moveto 144 144 lineto stroke showpage\n")
    cups.run("lp", "-d", "kiosks-id-x-2.1", "page.ps")
    assert wait_for(lambda: socket_device.jobs)[0].size > 0


def cups_log(cups):
    return (cups.folder / "ErrorLog").read_text()


def test_cups_fails_a_job_at_once_whose_document_is_too_large(site, cups, socket_device, tmp_path):
    (document := tmp_path / "job.bin").write_bytes(random.Random(3).randbytes(30_000_000))
    site.env["WPRN_MAX_JOB_MB"] = "1"
    serve(site, socket_device.uri)
    ours = f"ipp://127.0.0.1:{site.port}/printers/one?snmp=false"
    cups.add_queue("ours", ours, "-o", "printer-error-policy=abort-job")
    cups.run("lp", "-d", "ours", "-o", "raw", document)
    wait_for(lambda: "aborted" in cups_log(cups).lower(), 20)
    assert "Job completed" not in cups_log(cups)
    assert site.ask("Job.objects.values_list('stage', 'is_open')") == [["failed", False]]


def test_cups_pauses_and_keeps_its_job_while_the_queue_is_full(site, cups, socket_device, tmp_path):
    (document := tmp_path / "job.bin").write_bytes(content := random.Random(3).randbytes(1_500_000))
    site.env["WPRN_MAX_QUEUE_MB"] = "10"
    serve(site, socket_device.uri, holds_jobs="yes")
    call(site.http, f"{site.url}/printers/one", Operation.PRINT_JOB, content)
    cups.add_queue("ours", f"ipp://127.0.0.1:{site.port}/printers/one?snmp=false")
    cups.run("lp", "-d", "ours", "-o", "raw", document)
    wait_for(lambda: "deferred" in site.log)
    time.sleep(3)
    assert site.log.count("deferred") == 1
    site.python("Printer.objects.update(holds_jobs=False)")
    assert socket_device.wait_for_jobs(2) == [Job.of([content])] * 2


def test_a_job_that_the_device_holds_does_not_block_the_cups_queue(site, cups, tmp_path):
    (document := tmp_path / "job.bin").write_bytes(b"A page")
    with OldIppDevice() as device:
        device.later_state = JobState.HELD
        serve(site, device.uri)
        cups.add_queue("ours", f"ipp://127.0.0.1:{site.port}/printers/one?snmp=false")
        for _ in range(2):
            cups.run("lp", "-d", "ours", "-o", "raw", document)
        wait_for(lambda: len(device.printed) == 2, 30)
    assert site.ask("Job.objects.first().is_held")
