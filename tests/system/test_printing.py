"""Jobs through a real server to devices on loopback."""

import base64
import hashlib
import random
import socket
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme

from printers.protocol.ipp import Group, values
from printers.protocol.ipp_codes import GroupTag, JobState, Operation, Status, Tag
from tests.support import ipp_client, packages
from tests.support.devices import IppDevice, Job
from tests.support.environment import free_port, wait_for
from tests.support.ipp_client import call
from tests.support.site import peak_memory

DOCUMENT = random.Random(2).randbytes(300_000)
MEGABYTE = bytes(1024**2)
pytestmark = pytest.mark.xdist_group("printing")


@pytest.fixture(scope="module")
def running(new_site):
    with new_site() as site:
        site.env |= {"WPRN_DEVICE_TIMEOUT": "4", "WPRN_METRICS_TOKEN": "token"}
        site.import_driver()
        yield site.start()
        assert "Traceback" not in site.log


@pytest.fixture
def connect(running):
    """Adds a printer for a device, and returns a function that sends it requests."""

    def connect(device_uri, **columns):
        name = f"p{random.SystemRandom().getrandbits(40)}"
        running.add_printers({"name": name, "device_uri": device_uri} | columns)

        def send(*arguments, **options):
            return call(running.http, f"{running.url}/printers/{name}", *arguments, **options)

        send.name = name
        return send

    return connect


def test_the_windows_sequence(running, connect, device):
    url = f"{running.url}/printers/{connect(device.uri).name}/.printer"
    described = call(running.http, url, Operation.GET_PRINTER_ATTRIBUTES, version=(1, 0), uri=url)
    dat = running.opened(url.split("/")[-2]).dat
    assert described.version == (1, 0)
    assert described.group(GroupTag.PRINTER).text("printer-make-and-model") == dat.driver_name
    port = dat.port_url
    printed = call(running.http, port, Operation.PRINT_JOB, [DOCUMENT], version=(1, 0), uri=port)
    assert (printed.version, printed.code) == ((1, 0), Status.OK)
    assert printed.group(GroupTag.JOB).text("job-uri").startswith(running.url)
    assert device.jobs == [Job.of([DOCUMENT])]


def test_a_job_in_two_steps_can_be_followed_by_its_uri(running, connect, device):
    send = connect(device.uri)
    assert send(Operation.VALIDATE_JOB).code == Status.OK
    job = send(Operation.CREATE_JOB).group(GroupTag.JOB)
    sent = send(Operation.SEND_DOCUMENT, DOCUMENT, job_id=job.number("job-id"), last_document=True)
    assert (sent.code, device.jobs) == (Status.OK, [Job.of([DOCUMENT])])
    uri = job.text("job-uri")
    found = call(
        running.http, uri.replace("ipp", "http", 1), Operation.GET_JOB_ATTRIBUTES, job_uri=uri
    )
    assert found.group(GroupTag.JOB).number("job-state") == JobState.COMPLETED
    assert str(device.port).encode() not in found.encode()


def test_the_device_sees_its_own_uri_and_no_other(connect, ipp_device):
    connect(ipp_device.uri)(
        Operation.PRINT_JOB, DOCUMENT, document_uri="http://127.0.0.1:9/", job_name="a"
    )
    (seen,) = [each for each in ipp_device.requests if each.code == Operation.PRINT_JOB]
    assert seen.operation_group.text("printer-uri") == ipp_device.uri
    assert list(seen.operation_group.attributes)[2:] == ["printer-uri", "job-name"]


@pytest.mark.parametrize("scheme", ["ipp", "socket"])
def test_a_device_that_is_off_makes_the_client_retry(connect, scheme):
    send = connect(f"{scheme}://127.0.0.1:{free_port()}")
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 20).code == Status.SERVICE_UNAVAILABLE


@pytest.mark.parametrize("document", [b"small", [MEGABYTE] * 40], ids=["small", "large"])
def test_a_device_that_dies_makes_the_client_retry(connect, device, document):
    send, device.mode = connect(device.uri), "die"
    assert send(Operation.PRINT_JOB, document).code == Status.SERVICE_UNAVAILABLE
    device.mode = "ok"
    assert send(Operation.PRINT_JOB, DOCUMENT).code == Status.OK


@pytest.mark.parametrize(
    ("http_status", "status"),
    [
        (200, Status.BUSY),
        (503, Status.BUSY),
        (401, Status.SERVICE_UNAVAILABLE),
        (307, Status.SERVICE_UNAVAILABLE),
    ],
)
def test_a_busy_refusing_or_redirecting_device(connect, ipp_device, http_status, status):
    ipp_device.mode, ipp_device.http_status = "busy", http_status
    assert connect(ipp_device.uri)(Operation.PRINT_JOB, DOCUMENT).code == status
    assert [each.code for each in ipp_device.requests].count(Operation.PRINT_JOB) == 1


def test_a_stalled_device_times_out_and_holds_up_no_other(connect, device):
    device.mode = "stall"
    with IppDevice() as other, ThreadPoolExecutor() as pool:
        stalled, healthy = connect(device.uri), connect(other.uri)
        waiting = pool.submit(stalled, Operation.PRINT_JOB, [MEGABYTE] * 40)
        wait_for(lambda: device.begun)
        assert healthy(Operation.PRINT_JOB, DOCUMENT).code == Status.OK
        assert waiting.result().code == Status.SERVICE_UNAVAILABLE


def test_a_slow_device_is_not_taken_for_a_stalled_one(connect, device):
    send, device.mode = connect(device.uri), "slow"
    threading.Timer(7, device.released.set).start()  # Longer than the server's timeout.
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 20).code == Status.OK
    assert device.jobs == [Job.of([MEGABYTE] * 20)]


def test_a_device_that_answers_early_still_gets_the_whole_job(connect, ipp_device):
    send, ipp_device.mode = connect(ipp_device.uri), "early"
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 40).code == Status.OK
    assert wait_for(lambda: ipp_device.jobs) == [Job.of([MEGABYTE] * 40)]


def test_a_socket_device_that_wakes_late_can_still_report_its_status(connect, socket_device):
    send, socket_device.mode = connect(socket_device.uri), "sleepy"
    assert send(Operation.PRINT_JOB, b"small").code == Status.OK
    socket_device.released.set()
    assert wait_for(lambda: socket_device.jobs) == [Job.of([b"small"])]


def test_a_stalled_client_is_not_blamed_on_the_device(connect, socket_device):
    def document():
        yield b"start"
        wait_for(lambda: socket_device.broken)

    send = connect(socket_device.uri)
    assert send(Operation.PRINT_JOB, document()).code == Status.TIMEOUT
    assert (
        send(Operation.GET_PRINTER_ATTRIBUTES).group(GroupTag.PRINTER).number("printer-state") == 3
    )


def test_options_that_a_socket_device_cannot_honour_are_reported(connect, socket_device):
    send = connect(socket_device.uri)
    copies = [Group(GroupTag.JOB, {"copies": values(Tag.INTEGER, 3)})]
    strict = send(Operation.PRINT_JOB, b"x", groups=copies, ipp_attribute_fidelity=True)
    assert (strict.code, socket_device.begun) == (Status.ATTRIBUTES_NOT_SUPPORTED, 0)
    lenient = send(Operation.PRINT_JOB, b"x", groups=copies)
    assert (lenient.code, list(lenient.group(GroupTag.UNSUPPORTED).attributes)) == (1, ["copies"])


def test_a_device_uri_that_leads_back_here_does_not_loop(running, connect):
    connect(f"ipp://localhost:{running.port}/printers/loop", name="loop")
    assert (
        call(running.http, f"{running.url}/printers/loop", Operation.PRINT_JOB, b"x").code == 0x0502
    )
    assert "leads to a WPRN server" in running.log


def test_a_job_whose_client_vanishes_does_not_look_whole_to_the_device(running, connect, device):
    body = ipp_client.request(Operation.PRINT_JOB).encode() + DOCUMENT
    head = (
        f"POST /printers/{connect(device.uri).name} HTTP/1.1\r\nContent-Type: application/ipp\r\n"
    )
    with socket.create_connection(("127.0.0.1", running.port)) as client:
        client.sendall(f"{head}Transfer-Encoding: chunked\r\n\r\n{len(body):x}\r\n".encode() + body)
        wait_for(lambda: device.begun)
    wait_for(lambda: device.broken)
    assert device.jobs == []


def test_socket_jobs_are_listed_and_canceled_by_their_owner(connect, socket_device):
    send, proceed = connect(socket_device.uri), threading.Event()

    def trickle():
        while not proceed.wait(0.1):
            yield b"x"

    with ThreadPoolExecutor() as pool:
        printing = pool.submit(send, Operation.PRINT_JOB, trickle(), requesting_user_name="owner")
        try:
            wait_for(lambda: socket_device.begun)
            number = send(Operation.GET_JOBS).group(GroupTag.JOB).number("job-id")
            assert send(Operation.CANCEL_JOB, job_id=number).code == Status.NOT_AUTHORIZED
            assert send(Operation.CANCEL_JOB, job_id=number, requesting_user_name="owner").code == 0
            wait_for(lambda: socket_device.broken)
        finally:
            proceed.set()
        assert printing.result().code == Status.JOB_CANCELED
    assert (
        connect(socket_device.uri)(Operation.GET_JOB_ATTRIBUTES, job_id=number).code
        == Status.NOT_FOUND
    )


def test_a_paused_printer_refuses_jobs_but_can_be_installed(running, connect, device):
    send = connect(device.uri, paused="yes")
    assert send(Operation.PRINT_JOB, DOCUMENT).code == Status.NOT_ACCEPTING_JOBS
    described = send(Operation.GET_PRINTER_ATTRIBUTES).group(GroupTag.PRINTER)
    assert (described.number("printer-is-accepting-jobs"), device.begun) == (0, 0)
    assert running.opened(send.name).dat.driver_name == packages.MODEL


def test_certificates_are_verified_or_pinned(connect):
    certificate, tls = trustme.CA().issue_cert("127.0.0.1"), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    certificate.configure_cert(tls)
    der = ssl.PEM_cert_to_DER_cert(certificate.cert_chain_pems[0].bytes().decode())
    with IppDevice(tls) as device:
        for pin in ("", "00" * 32):
            answer = connect(device.uri, certificate_pin=pin)(Operation.PRINT_JOB, DOCUMENT)
            assert (answer.code, device.requests) == (Status.SERVICE_UNAVAILABLE, [])
        send = connect(device.uri, certificate_pin=hashlib.sha256(der).digest().hex(":").upper())
        assert send(Operation.PRINT_JOB, DOCUMENT).code == Status.OK


def test_a_password_reaches_the_device_and_nothing_else(running, connect, ipp_device):
    send = connect(ipp_device.uri.replace("//", "//queue:s3cr%2Ft@"))
    send(Operation.PRINT_JOB, DOCUMENT)
    assert base64.b64decode(ipp_device.authorization.split()[1]) == b"queue:s3cr/t"
    ipp_device.http_status = 401
    answer = send(Operation.PRINT_JOB, DOCUMENT)
    shown = running.log + running.http.get(f"/printers/{send.name}/").text + repr(answer)
    assert "s3cr" not in shown
    assert "Check the user name and password" in running.log


def test_jobs_are_counted(running, connect, socket_device):
    def accepted():
        text = running.http.get("/metrics", headers={"Authorization": "Bearer token"}).text
        return float(text.split('wprn_relayed_jobs_total{outcome="accepted"}')[1].split()[0])

    send, before = connect(socket_device.uri), accepted()
    send(Operation.PRINT_JOB, DOCUMENT)
    assert wait_for(lambda: accepted() > before)


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_a_500_mb_job_adds_under_50_mb_of_memory(running, connect, device):
    send, server = connect(device.uri), running.child("http server")
    before = server.memory_info().rss
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 500).code == Status.OK
    assert device.jobs[0].size == 500 * len(MEGABYTE)
    assert peak_memory(server) - before < 50 * len(MEGABYTE)
