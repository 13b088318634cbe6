"""Each job prints once, whatever pauses, and belongs to the client that sent it."""

import http.client
import os
import random
import signal
import socket
import socketserver
import subprocess
import threading
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace

import httpx
import pytest

from printers.protocol import ipp
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import GroupTag, Operation, Status, Tag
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


@pytest.mark.slow
def test_long_pauses_on_either_side_print_once(running, connect):
    """Each pause is past the minute after which the first release gave up."""
    pause = 63

    def pausing_client():
        yield DOCUMENT
        time.sleep(pause)
        yield DOCUMENT

    with ExitStack() as stack:
        kinds = (SocketDevice, IppDevice, IppDevice, SocketDevice)
        raw, midway, at_the_end, patient = devices = [stack.enter_context(k()) for k in kinds]
        urls = connect(*(each.uri for each in devices))
        for device in (raw, midway, at_the_end):
            device.mode = "stall"
            threading.Timer(pause, device.released.set).start()
        documents = [[MEGABYTE] * 30, [MEGABYTE] * 30, [b"small"], pausing_client()]
        http = stack.enter_context(httpx.Client(timeout=200, trust_env=False))
        for url, document in zip(urls, documents, strict=True):
            assert call(http, url, Operation.PRINT_JOB, document).code == Status.OK
        assert raw.wait_for_jobs() == midway.wait_for_jobs() == [Job.of([MEGABYTE] * 30)]
        assert patient.wait_for_jobs() == [Job.of([DOCUMENT] * 2)]
        for url in urls:
            wait_for(lambda: "Printed" in running.run("list_jobs", url[-12:]).stdout)  # noqa: B023
        assert [(each.begun, each.broken) for each in devices] == [(1, 0)] * 4


@pytest.mark.parametrize("cut_by", ["client", "server"])
@pytest.mark.slow
def test_a_cut_upload_leaves_nothing(site, socket_device, cut_by):
    site.import_driver()
    site.add_printers({"name": "one", "device_uri": socket_device.uri})
    with begin_job(site.start(), f"{site.url}/printers/one", 9 * len(MEGABYTE)) as client:
        client.sendall(MEGABYTE * 8)
        draft = wait_for(lambda: [p for p in site.data.glob("tmp/job-*") if p.stat().st_size > 1e6])
        if cut_by == "server":
            site.stop()
            os.utime(draft[0], (0, 0))
            site.start()
    wait_for(lambda: not draft[0].exists())
    assert (site.ask("Job.objects.count()"), socket_device.begun) == (0, 0)
    wait_for(lambda: not list(site.data.glob("files/jobs/*")))


@pytest.mark.slow
@pytest.mark.postgresql
def test_a_job_whose_sender_is_killed_ends_in_a_reset_and_in_doubt(site, socket_device):
    """A device prints what it has got if the connection ends in good order."""
    site.import_driver()
    site.add_printers({"name": "one", "device_uri": socket_device.uri})
    url, socket_device.mode = f"{site.start().url}/printers/one", "stall"
    for document in ([MEGABYTE] * 40, b"next"):
        call(site.http, url, Operation.PRINT_JOB, document)
    wait_for(lambda: socket_device.begun)
    site.child("sender").send_signal(signal.SIGKILL)
    socket_device.released.set()
    assert (socket_device.wait_for_jobs(), socket_device.broken) == ([Job.of([b"next"])], 1)
    assert "May not have printed. The server stopped" in site.run("list_jobs").stdout


@pytest.mark.parametrize("spoken", [[(1, 1)], [(1, 0)], [(2, 0)]])
def test_a_device_is_spoken_to_in_its_own_version(running, connect, ipp_device, spoken):
    ipp_device.versions = spoken
    listed = values(Tag.KEYWORD, *("{}.{}".format(*each) for each in spoken))
    ipp_device.attributes["ipp-versions-supported"] = listed
    (url,) = connect(ipp_device.uri)
    for version in [(1, 0), (2, 0), (2, 1), (2, 2)]:
        answer = call(running.http, url, Operation.PRINT_JOB, DOCUMENT, version=version)
        assert (answer.code, answer.version) == (Status.OK, version)
    assert len(ipp_device.wait_for_jobs(4)) == 4


@pytest.mark.postgresql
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

    # The web process learns of the device's state and of its formats in two separate refreshes.
    wait_for(lambda: described().text("mopria-certified"))
    wait_for(lambda: "ipp-everywhere" in described().texts("ipp-features-supported"))
    assert described().number("printer-is-accepting-jobs") == 1  # The queue does.
    features = ["airprint-1.6", "ipp-everywhere", "ipp-everywhere-server"]
    assert described().texts("ipp-features-supported") == features
    for name in ("mopria-certified", "document-format-preferred", "printer-firmware-name"):
        assert described().attributes[name] == ipp_device.attributes[name]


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


@pytest.mark.slow
def test_cups_lpd_prints_each_whole_job_and_no_part(running, connect, lpd, cups):
    url, misspelt = connect(f"{lpd.uri}/queue", f"{lpd.uri}/nowhere")
    with begin_job(running, url, len(DOCUMENT) + 1) as client:
        client.sendall(DOCUMENT)
        time.sleep(1)
    named = {"requesting_user_name": "ann", "job_name": "a\nPmallory"}
    for document in (DOCUMENT, [DOCUMENT, b"of unknown size"]):
        assert call(running.http, url, Operation.PRINT_JOB, document, **named).code == Status.OK
    assert call(running.http, misspelt, Operation.PRINT_JOB, b"x").code == Status.OK
    wait_for(lambda: "Check the queue's name" in running.run("list_jobs", misspelt[-12:]).stdout)
    wait_for(lambda: len(lpd.printed) == 2)
    assert set(lpd.printed) == {Job.of([DOCUMENT]), Job.of([DOCUMENT, b"of unknown size"])}
    owners = [line.split()[1] for line in cups.run("lpstat", "-W", "all", "-o").splitlines()]
    assert owners == ["ann", "ann"]


@pytest.mark.parametrize("algorithm", ["MD5", "SHA-256"])
@pytest.mark.slow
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
            assert call(running.http, wrong, Operation.PRINT_JOB, b"x").code == Status.OK
            for document in (DOCUMENT, [DOCUMENT]):
                assert call(running.http, right, Operation.PRINT_JOB, document).code == Status.OK
            wait_for(lambda: running.run("list_jobs", right[-12:]).stdout.count("Printed") == 2)
            wait_for(lambda: "and password" in running.run("list_jobs", wrong[-12:]).stdout)
        finally:
            server.terminate()
    assert ipp_device.jobs == [Job.of([DOCUMENT])] * 2
    assert ipp_device.authorization.startswith("Digest ")


@pytest.mark.slow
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
        wait_for(lambda: 'class="state ready' in site.http.get("/printers/silent/").text)
        assert socket_device.knocks
        assert call(site.http, f"{site.url}/printers/silent", 2, b"x").code == Status.OK
    described = call(site.http, f"{site.url}/printers/jammed", 0x0B).group(GroupTag.PRINTER)
    assert described.number("printer-state") == 3
    assert described.texts("printer-state-reasons") == ["toner-low-warning", "media-jam-error"]
    assert [each.number for each in described.attributes["marker-levels"]] == [3, -2]
    assert "Devices that are low on supplies: 1" in site.http.get("/admin/").text
    metrics = site.http.get("/metrics", headers={"Authorization": "Bearer token"}).text
    assert 'wprn_supply_percent{printer="fine",supply="Black toner"} 40' in metrics
    assert 'wprn_device_condition{condition="media-jam",printer="jammed"} 1' in metrics
    assert "Drum" not in metrics
    assert "phrase" not in site.log


def begin_upload(url, declared_bytes, sent=b"", source="127.0.0.1"):
    """Return a connection on which a Print-Job has begun."""
    place = httpx.URL(url)
    head = ipp_client.request(Operation.PRINT_JOB, url).encode()
    connection = socket.create_connection((place.host, place.port), 10, (source, 0))
    connection.sendall(
        f"POST {place.path} HTTP/1.1\r\nHost: x\r\nContent-Type: application/ipp\r\n"
        f"Content-Length: {len(head) + declared_bytes}\r\n\r\n".encode()
        + head
        + sent
    )
    return connection


def answer_on(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return ipp.decode([response.read()])


def test_a_job_declared_too_large_is_refused_before_it_is_sent(connect, socket_device):
    (url,) = connect(socket_device.uri)
    with begin_upload(url, 3_000_000_000, MEGABYTE) as connection:
        assert answer_on(connection).code == Status.TOO_LARGE
        connection.sendall(MEGABYTE * 20)  # A client that reads only afterwards is not cut off.


@pytest.mark.slow
def test_one_pcs_silent_uploads_are_few_small_and_time_out(site, socket_device):
    site.constants = {"printers.serving.ipp.SILENT_SECONDS": 8}
    site.import_driver()
    site.add_printers({"name": "one", "device_uri": socket_device.uri})
    url = f"{site.start().url}/printers/one"
    call(site.http, url, Operation.PRINT_JOB, DOCUMENT)
    before = site.child("http server").memory_info().rss
    with ExitStack() as stack:
        upload = partial(begin_upload, url, 10**7, MEGABYTE[:1_000_000], "127.0.0.2")
        silent = [stack.enter_context(upload()) for _ in range(150)]
        assert call(site.http, url, Operation.PRINT_JOB, DOCUMENT).code == Status.OK
        assert site.child("http server").memory_info().rss - before < 70_000_000
        codes = Counter(answer_on(each).code for each in silent)
    assert codes == {Status.TIMEOUT: 100, Status.BUSY: 50}
    wait_for(lambda: not list(site.data.glob("tmp/job-*")))
