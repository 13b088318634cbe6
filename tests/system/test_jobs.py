"""Each job prints once, whatever pauses, and belongs to the client that sent it."""

import os
import random
import signal
import socket
import socketserver
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import httpx
import pytest

from printers.protocol.ipp import values
from printers.protocol.ipp_codes import GroupTag, Operation, Status, Tag
from tests.support import ipp_client
from tests.support.devices import IppDevice, Job, SocketDevice
from tests.support.environment import free_port, is_listening, program, wait_for
from tests.support.ipp_client import call
from tests.support.servers import Server
from tests.support.snmp import silent_agent

DOCUMENT = random.Random(4).randbytes(300_000)
MEGABYTE = bytes(1024**2)
pytestmark = pytest.mark.xdist_group("jobs")


@pytest.fixture(scope="module")
def running(new_site):
    """With no WPRN_DEVICE_TIMEOUT."""
    with new_site() as site:
        site.import_driver()
        yield site.start()
        assert "Traceback" not in site.log


@pytest.fixture
def connect(running):
    """Adds a printer for each device, and returns their URLs."""

    def connect(*device_uris):
        rows = [{"name": os.urandom(6).hex(), "device_uri": uri} for uri in device_uris]
        running.add_printers(*rows)
        return [f"{running.url}/printers/{row['name']}" for row in rows]

    return connect


@pytest.fixture
def stranger():
    """A client at another address."""
    with httpx.Client(transport=httpx.HTTPTransport(local_address="127.0.0.2")) as client:
        yield client


def begin_job(site, url, length):
    client = socket.create_connection(("127.0.0.1", site.port))
    head = ipp_client.request(Operation.PRINT_JOB).encode()
    client.sendall(
        f"POST {url.removeprefix(site.url)} HTTP/1.1\r\nContent-Type: application/ipp\r\n"
        f"Content-Length: {len(head) + length}\r\n\r\n".encode()
        + head
    )
    return client


def test_long_pauses_on_either_side_print_once(running, connect):
    """Each pause is past the minute after which the first release gave up."""
    pause = 63

    def pausing_client():
        yield DOCUMENT
        time.sleep(pause)
        yield DOCUMENT

    def slow_client():
        for _ in range(30):
            yield MEGABYTE
            time.sleep(1)

    with ExitStack() as stack:
        kinds = (SocketDevice, IppDevice, IppDevice, SocketDevice)
        raw, midway, at_the_end, patient = devices = [stack.enter_context(k()) for k in kinds]
        urls = connect(*(each.uri for each in devices), f"socket://127.0.0.1:{free_port()}")
        for device in (raw, midway, at_the_end):
            device.mode = "stall"
            threading.Timer(pause, device.released.set).start()
        documents = [[MEGABYTE] * 30, [MEGABYTE] * 30, [b"small"], pausing_client(), slow_client()]
        http = stack.enter_context(httpx.Client(timeout=200, trust_env=False))
        with ThreadPoolExecutor(5) as pool:
            sent = pool.map(lambda u, d: call(http, u, Operation.PRINT_JOB, d), urls, documents)
            assert [each.code for each in sent] == [Status.OK] * 4 + [Status.SERVICE_UNAVAILABLE]
        assert [(each.begun, each.broken) for each in devices] == [(1, 0)] * 4
        assert raw.jobs == midway.jobs == [Job.of([MEGABYTE] * 30)]
        assert patient.jobs == [Job.of([DOCUMENT] * 2)]


def test_a_job_whose_client_gives_up_while_the_device_pauses_is_aborted(running, connect, device):
    device.mode, (url,) = "stall", connect(device.uri)
    with begin_job(running, url, 40 * len(MEGABYTE)) as client:
        client.settimeout(1)
        with suppress(TimeoutError):
            client.sendall(MEGABYTE * 40)
        client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
    problems = f"Job.objects.filter(printer__name='{url[-12:]}').values_list('problem', flat=True)"
    wait_for(lambda: running.ask(problems) == ["The PC hung up."], 15)
    device.released.set()
    assert (wait_for(lambda: device.broken), device.jobs) == (1, [])


@pytest.mark.parametrize("how", ["client", "server"])
def test_an_ipp_job_that_is_cut_off_ends_in_a_reset(site, how):
    """ippeveprinter prints what it has got if the connection ends in good order."""
    endings = []

    class Reader(socketserver.BaseRequestHandler):
        def handle(self):
            seen = b""
            try:
                # Any other request is hung up on.
                while b"requested-attributes" not in seen and (more := self.request.recv(65536)):
                    seen += more
                    endings.extend(["begun"] * (b"Print me" in seen))
            except ConnectionResetError:
                endings.append("reset")

    with Server(Reader) as device:
        site.import_driver()
        site.add_printers({"name": "one", "device_uri": f"ipp://127.0.0.1:{device.port}/"})
        with begin_job(site.start(), f"{site.url}/printers/one", 1000) as client:
            client.sendall(b"Print me")
            wait_for(lambda: "begun" in endings)
            if how == "server":
                site.child("http server").send_signal(signal.SIGKILL)
        assert wait_for(lambda: "reset" in endings, 10)


@pytest.mark.parametrize("scheme", ["socket", "lpd"])
def test_a_device_that_hangs_up_rudely_on_a_whole_job_gets_it_once(running, connect, scheme):
    class Rude(socketserver.StreamRequestHandler):
        def handle(self):
            if scheme == "lpd":
                self.rfile.readline()
                for _ in ("control", "data"):
                    self.wfile.write(b"\0")
                    size = int(self.rfile.readline()[1:].split()[0])
                    self.wfile.write(b"\0")
                    self.rfile.read(size + 1)
            else:
                self.rfile.read()
            self.request.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, b"\1" + bytes(7))
            socket.close(self.request.detach())

    with Server(Rude) as device:
        (url,) = connect(f"{scheme}://127.0.0.1:{device.port}")
        assert call(running.http, url, Operation.PRINT_JOB, DOCUMENT).code == Status.OK


@pytest.mark.parametrize("spoken", [[(1, 1)], [(1, 0)], [(2, 0)]])
def test_a_device_is_spoken_to_in_its_own_version(running, connect, ipp_device, spoken):
    ipp_device.versions = spoken
    listed = values(Tag.KEYWORD, *("{}.{}".format(*each) for each in spoken))
    ipp_device.attributes["ipp-versions-supported"] = listed
    (url,) = connect(ipp_device.uri)
    for version in [(1, 0), (2, 0), (2, 1), (2, 2)]:
        answer = call(running.http, url, Operation.PRINT_JOB, DOCUMENT, version=version)
        assert (answer.code, answer.version) == (Status.OK, version)
    assert len(ipp_device.jobs) == 4


def test_a_job_is_bound_to_its_client_and_its_printer(running, connect, device, stranger):
    ours, other = connect(device.uri, device.uri)
    owner = {"requesting_user_name": "owner"}
    created = call(running.http, ours, Operation.CREATE_JOB, job_name="Salaries", **owner)
    job = {"job_id": created.group(GroupTag.JOB).number("job-id"), **owner}
    for operation, more in [(Operation.CANCEL_JOB, {}), (6, {"last_document": True})]:
        assert call(stranger, ours, operation, **job, **more).code == Status.NOT_AUTHORIZED
        assert call(running.http, other, operation, **job, **more).code == Status.NOT_FOUND
    assert call(running.http, other, Operation.GET_JOB_ATTRIBUTES, **job).code == Status.NOT_FOUND
    assert not call(running.http, other, Operation.GET_JOBS).group(GroupTag.JOB).attributes
    for operation in (Operation.GET_JOBS, Operation.GET_JOB_ATTRIBUTES):
        asked = job | {"requested_attributes": "all"}
        seen = call(stranger, ours, operation, **asked)
        assert seen.group(GroupTag.JOB).number("job-id") == job["job_id"]
        assert b"owner" not in seen.encode()
        assert b"Salaries" not in seen.encode()
        assert b"owner" in call(running.http, ours, operation, **asked).encode()
    mine = call(stranger, ours, Operation.GET_JOBS, my_jobs=True, **owner)
    assert not mine.group(GroupTag.JOB).attributes
    assert call(running.http, ours, Operation.CANCEL_JOB, **job).code == Status.OK
    assert running.ask("Job.objects.exclude(name='').count()") == 0


def test_what_the_device_says_of_itself_is_passed_on_where_it_holds(running, connect, ipp_device):
    ipp_device.attributes |= {
        "printer-is-accepting-jobs": values(Tag.BOOLEAN, False),
        "mopria-certified": values(Tag.TEXT, "2.0"),
        "document-format-preferred": values(Tag.MEDIA_TYPE, "application/pdf"),
        "printer-firmware-name": values(Tag.NAME, "Main"),
        "ipp-features-supported": values(Tag.KEYWORD, "ipp-everywhere", "airprint-1.6", "faxout"),
    }
    (url,) = connect(ipp_device.uri)

    def described():
        return call(running.http, url, Operation.GET_PRINTER_ATTRIBUTES).group(GroupTag.PRINTER)

    wait_for(lambda: described().number("printer-is-accepting-jobs") == 0)
    assert described().texts("ipp-features-supported") == ["airprint-1.6"]
    for name in ("mopria-certified", "document-format-preferred", "printer-firmware-name"):
        assert described().attributes[name] == ipp_device.attributes[name]


def test_ipptool_passes_the_ipp_2_0_suite_before_a_socket_device(connect, socket_device, tmp_path):
    (url,) = connect(socket_device.uri)
    (page := tmp_path / "page.txt").write_text("A page\n")
    options = ["-t", "-I", "-V", "2.0", "-d", "NOPRINT=1", "-f", page]
    command = [program("ipptool"), *options, url.replace("http", "ipp", 1), "ipp-2.0.test"]
    report = subprocess.run(command, capture_output=True, text=True).stdout
    assert "[FAIL]" not in report, report
    assert "Required Printer Description Attributes" in report


@pytest.fixture
def lpd(cups, socket_device):
    """cups-lpd, started for each connection as inetd would, before a raw queue."""
    daemon = program("/usr/lib/cups/daemon/cups-lpd")
    cups.add_queue("queue", socket_device.uri)

    class Inetd(socketserver.BaseRequestHandler):
        def handle(self):
            command = [daemon, "-n", "-h", f"127.0.0.1:{cups.port}", "-o", "job-sheets=none"]
            subprocess.run(command, stdin=self.request, stdout=self.request, env=cups.env)

    with Server(Inetd) as server:
        yield SimpleNamespace(uri=f"lpd://127.0.0.1:{server.port}", printed=socket_device.jobs)


def test_cups_lpd_prints_each_whole_job_and_no_part(running, connect, lpd, cups):
    url, misspelt = connect(f"{lpd.uri}/queue", f"{lpd.uri}/nowhere")
    with begin_job(running, url, len(DOCUMENT) + 1) as client:
        client.sendall(DOCUMENT)
        time.sleep(1)
    named = {"requesting_user_name": "ann", "job_name": "a\nPmallory"}
    for document in (DOCUMENT, [DOCUMENT, b"of unknown size"]):
        assert call(running.http, url, Operation.PRINT_JOB, document, **named).code == Status.OK
    assert call(running.http, misspelt, Operation.PRINT_JOB, b"x").code == 0x0502
    assert "Check the queue's name" in running.log
    wait_for(lambda: len(lpd.printed) == 2)
    assert set(lpd.printed) == {Job.of([DOCUMENT]), Job.of([DOCUMENT, b"of unknown size"])}
    owners = [line.split()[1] for line in cups.run("lpstat", "-W", "all", "-o").splitlines()]
    assert owners == ["ann", "ann"]


@pytest.mark.parametrize("algorithm", ["MD5", "SHA-256"])
def test_digest_authentication_with_lighttpd(running, connect, ipp_device, tmp_path, algorithm):
    port = free_port()
    (tmp_path / "users").write_text("print:s3cret\n")
    (tmp_path / "conf").write_text(f"""
        server.modules = ("mod_auth", "mod_authn_file", "mod_proxy")
        server.bind = "127.0.0.1"
        server.port = {port}
        server.document-root = "{tmp_path}"
        auth.backend = "plain"
        auth.backend.plain.userfile = "{tmp_path}/users"
        auth.require = ("/" => ("method" => "digest", "realm" => "a, b", "require" => "valid-user",
                                "algorithm" => "{algorithm}"))
        proxy.server = ("" => (("host" => "127.0.0.1", "port" => {ipp_device.port})))
    """)
    with subprocess.Popen([program("lighttpd"), "-D", "-f", tmp_path / "conf"]) as server:
        try:
            wait_for(lambda: is_listening(port))
            right, wrong = connect(
                *(f"ipp://print:{p}@127.0.0.1:{port}/p?a=b" for p in ("s3cret", "x"))
            )
            assert call(running.http, wrong, Operation.PRINT_JOB, b"x").code == 0x0502
            for document in (DOCUMENT, [DOCUMENT]):
                assert call(running.http, right, Operation.PRINT_JOB, document).code == Status.OK
        finally:
            server.terminate()
    assert ipp_device.jobs == [Job.of([DOCUMENT])] * 2
    assert ipp_device.authorization.startswith("Digest ")


def test_snmp_reaches_the_portal_the_admin_ipp_and_metrics(site, snmp_port, socket_device):
    site.env |= {"WPRN_SNMP": "true", "WPRN_METRICS_TOKEN": "token"}
    site.import_driver()
    device = {"device_uri": socket_device.uri, "snmp_port": str(snmp_port)}
    user = {"snmp_user": "reader", "snmp_auth": "SHA-256", "snmp_password": "auth phrase"}
    with silent_agent() as silent:
        site.add_printers(
            device | {"name": "jammed", "snmp_community": "jammed", "snmp_version": "v1"},
            device | {"name": "fine"},
            device | {"name": "silent", "snmp_port": str(silent)},
        )
        version_3 = {
            "name": "three",
            "snmp_version": "3",
            "snmp_privacy_password": "privacy phrase",
        }
        site.add_printers(device | user | version_3)
        site.start().log_in()
        wait_for(lambda: "77%" in site.http.get("/printers/three/").text)
        wait_for(lambda: "Toner low, Paper jam" in site.http.get("/printers/jammed/").text)
        assert 'class="state' not in site.http.get("/printers/silent/").text
        assert call(site.http, f"{site.url}/printers/silent", 2, b"x").code == Status.OK
    described = call(site.http, f"{site.url}/printers/jammed", 0x0B).group(GroupTag.PRINTER)
    assert described.number("printer-state") == 5
    assert described.texts("printer-state-reasons") == ["toner-low-warning", "media-jam-error"]
    assert [each.number for each in described.attributes["marker-levels"]] == [3, -2]
    assert "Devices that are low on supplies: 1" in site.http.get("/admin/").text
    metrics = site.http.get("/metrics", headers={"Authorization": "Bearer token"}).text
    assert 'wprn_supply_percent{printer="fine",supply="Black toner"} 40' in metrics
    assert 'wprn_device_condition{condition="media-jam",printer="jammed"} 1' in metrics
    assert "Drum" not in metrics
    assert "phrase" not in site.log
