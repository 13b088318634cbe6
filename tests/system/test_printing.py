"""Jobs through a real server to devices on loopback."""

import base64
import hashlib
import random
import ssl
import sys
import threading
import time

import pytest
import trustme

from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, JobState, Operation, Status, Tag
from tests.support import packages
from tests.support.devices import IppDevice, Job, SocketDevice
from tests.support.environment import free_port, wait_for
from tests.support.ipp_client import call, job_id
from tests.support.site import peak_memory

DOCUMENT = random.Random(2).randbytes(300_000)
MEGABYTE = bytes(1024**2)
pytestmark = pytest.mark.xdist_group("printing")


@pytest.fixture(scope="module")
def running(new_site):
    with new_site() as site:
        site.env |= {"WPRN_DEVICE_TIMEOUT": "4", "WPRN_METRICS_TOKEN": "token"}
        site.import_driver()
        site.python("User.objects.create_superuser('api')")
        site.token = {"Authorization": f"Bearer {site.run('create_token', 'api').stdout.strip()}"}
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

        def told():
            """What staff are told of each of the printer's jobs."""
            jobs = running.http.get(
                "/api/v1/jobs/", params={"printer": name}, headers=running.token
            )
            return " ".join(f"{j['outcome']}. {j['details']}" for j in jobs.json()["results"])

        send.name, send.told = name, told
        return send

    return connect


@pytest.mark.postgresql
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
    assert device.wait_for_jobs() == [Job.of([DOCUMENT])]


@pytest.mark.postgresql
def test_a_job_in_two_steps_can_be_followed_by_its_uri(running, connect, device):
    send = connect(device.uri)
    assert send(Operation.VALIDATE_JOB).code == Status.OK
    job = send(Operation.CREATE_JOB).group(GroupTag.JOB)
    sent = send(Operation.SEND_DOCUMENT, DOCUMENT, job_id=job.number("job-id"), last_document=True)
    assert (sent.code, device.wait_for_jobs()) == (Status.OK, [Job.of([DOCUMENT])])
    wait_for(lambda: "Printed" in send.told())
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
    ipp_device.wait_for_jobs()
    (seen,) = [each for each in ipp_device.requests if each.code == Operation.PRINT_JOB]
    assert seen.operation_group.text("printer-uri") == ipp_device.uri
    assert list(seen.operation_group.attributes)[2:] == ["printer-uri", "job-name"]


@pytest.mark.parametrize("kind", [IppDevice, SocketDevice])
@pytest.mark.slow
def test_a_job_starts_soon_after_its_device_is_back(connect, kind):
    port = free_port()
    send = connect(f"{'ipp' if kind is IppDevice else 'socket'}://127.0.0.1:{port}")
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 20).code == Status.OK
    wait_for(lambda: "the printer is off" in send.told())
    with kind(port=port) as device:
        assert device.wait_for_jobs() == [Job.of([MEGABYTE] * 20)]


@pytest.mark.parametrize(
    ("http_status", "told"),
    [
        (200, "the printer is busy"),
        (503, "the printer is busy"),
        (401, "Check the user name and password"),
        (307, "The device answered HTTP 307"),
    ],
)
def test_a_busy_refusing_or_redirecting_device(connect, ipp_device, http_status, told):
    ipp_device.mode, ipp_device.http_status = "busy", http_status
    send = connect(ipp_device.uri)
    assert send(Operation.PRINT_JOB, DOCUMENT).code == Status.OK
    wait_for(lambda: told in send.told())
    assert send(Operation.CANCEL_JOB, job_id=job_id(send(Operation.GET_JOBS))).code == Status.OK


@pytest.mark.slow
def test_a_stalled_device_times_out_and_gets_the_job_again(connect, device):
    send, device.mode = connect(device.uri), "stall"
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 40).code == Status.OK
    wait_for(lambda: device.begun)
    device.mode = "ok"
    assert (device.wait_for_jobs(), device.begun) == ([Job.of([MEGABYTE] * 40)], 2)


@pytest.mark.slow
def test_a_slow_device_is_not_taken_for_a_stalled_one(connect, device):
    send, device.mode = connect(device.uri), "slow"
    threading.Timer(7, device.released.set).start()  # Longer than the server's timeout.
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 20).code == Status.OK
    assert (device.wait_for_jobs(), device.begun) == ([Job.of([MEGABYTE] * 20)], 1)


def test_a_device_that_answers_early_still_gets_the_whole_job(connect, ipp_device):
    send, ipp_device.mode = connect(ipp_device.uri), "early"
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 40).code == Status.OK
    assert wait_for(lambda: ipp_device.jobs) == [Job.of([MEGABYTE] * 40)]


@pytest.mark.slow
def test_a_socket_device_that_wakes_late_can_still_report_its_status(connect, socket_device):
    send, socket_device.mode = connect(socket_device.uri), "sleepy"
    assert send(Operation.PRINT_JOB, b"small").code == Status.OK
    wait_for(lambda: "May not have printed" in send.told())
    socket_device.released.set()
    assert socket_device.wait_for_jobs() == [Job.of([b"small"])]
    wait_for(lambda: "Printed" in send.told())


@pytest.mark.slow
def test_a_stalled_client_is_timed_out(connect, socket_device):
    def document():
        yield b"start"
        time.sleep(5)

    send = connect(socket_device.uri)
    assert (send(Operation.PRINT_JOB, document()).code, send.told()) == (Status.TIMEOUT, "")


def test_options_that_a_socket_device_cannot_honour_are_reported(connect, socket_device):
    send = connect(socket_device.uri)
    copies = [Group(GroupTag.JOB, {"copies": values(Tag.INTEGER, 3)})]
    strict = send(Operation.PRINT_JOB, b"x", groups=copies, ipp_attribute_fidelity=True)
    assert (strict.code, socket_device.begun) == (Status.ATTRIBUTES_NOT_SUPPORTED, 0)
    lenient = send(Operation.PRINT_JOB, b"x", groups=copies)
    assert (lenient.code, list(lenient.group(GroupTag.UNSUPPORTED).attributes)) == (1, ["copies"])


def test_a_device_uri_that_leads_back_here_does_not_loop(running, connect):
    send = connect(f"ipp://localhost:{running.port}/printers/loop", name="loop")
    call(running.http, f"{running.url}/printers/loop", Operation.PRINT_JOB, b"x")
    wait_for(lambda: "leads to a WPRN server" in running.run("list_jobs", "loop").stdout)
    assert (running.ask("Job.objects.filter(printer__name='loop').count()"), send.told()) == (1, "")


@pytest.mark.postgresql
def test_jobs_are_listed_and_canceled_by_their_owner(connect, device):
    send, device.mode = connect(device.uri), "stall"
    number = job_id(send(Operation.PRINT_JOB, [MEGABYTE] * 40, requesting_user_name="owner"))
    wait_for(lambda: device.begun)
    assert job_id(send(Operation.GET_JOBS)) == number
    assert send(Operation.CANCEL_JOB, job_id=number).code == Status.NOT_AUTHORIZED
    assert send(Operation.CANCEL_JOB, job_id=number, requesting_user_name="owner").code == 0
    wait_for(lambda: "Cancelled" in send.told())
    device.released.set()
    assert (wait_for(lambda: device.broken), device.jobs) == (1, [])
    assert send(Operation.CANCEL_JOB, job_id=number, requesting_user_name="owner").code == 0x0404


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
            send = connect(device.uri, certificate_pin=pin)
            send(Operation.PRINT_JOB, b"not for this device")
            wait_for(lambda: "device's certificate is not" in send.told())  # noqa: B023
        assert device.requests == []
        send = connect(device.uri, certificate_pin=hashlib.sha256(der).digest().hex(":").upper())
        assert send(Operation.PRINT_JOB, DOCUMENT).code == Status.OK
        assert device.wait_for_jobs() == [Job.of([DOCUMENT])]


def test_a_password_reaches_the_device_and_nothing_else(running, connect, ipp_device):
    send = connect(ipp_device.uri.replace("//", "//queue:s3cr%2Ft@"))
    send(Operation.PRINT_JOB, DOCUMENT)
    wait_for(lambda: "Printed" in send.told())
    assert base64.b64decode(ipp_device.authorization.split()[1]) == b"queue:s3cr/t"
    ipp_device.http_status = 401
    answer = send(Operation.PRINT_JOB, DOCUMENT)
    wait_for(lambda: "Check the user name and password" in send.told())
    page = running.http.get(f"/printers/{send.name}/").text
    assert "s3cr" not in running.log + page + repr(answer) + send.told()


@pytest.mark.postgresql
def test_jobs_are_counted(running, connect, socket_device):
    def accepted():
        text = running.http.get("/metrics", headers={"Authorization": "Bearer token"}).text
        return float(text.split('wprn_relayed_jobs_total{outcome="accepted"}')[1].split()[0])

    send, before = connect(socket_device.uri), accepted()
    send(Operation.PRINT_JOB, DOCUMENT)
    assert wait_for(lambda: accepted() > before)


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
@pytest.mark.slow
def test_a_500_mb_job_adds_under_30_mb_of_memory_to_each_process(running, connect, device):
    send, processes = connect(device.uri), [running.child(n) for n in ("http server", "sender")]
    before = list(map(peak_memory, processes))
    assert send(Operation.PRINT_JOB, [MEGABYTE] * 500).code == Status.OK
    assert device.wait_for_jobs()[0].size == 500 * len(MEGABYTE)
    for process, peak in zip(processes, before, strict=True):
        assert peak_memory(process) - peak < 30 * len(MEGABYTE)
