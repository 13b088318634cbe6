"""Describing a printer and offering its files, through a real server."""

import socket
from urllib.parse import urlsplit

import pytest

from printers.protocol import ipp
from printers.protocol.ipp.codes import GroupTag, Operation, Status
from printers.protocol.ipp.support_files import SUPPORTED
from tests.support import ipp_client, packages
from tests.support.devices import IppDevice
from tests.support.environment import free_port, wait_for
from tests.support.ipp_client import HEADERS, call

PPD = b'*PPD-Adobe: "4.3"\n'
REQUIRED = """charset-configured charset-supported compression-supported document-format-default
document-format-supported generated-natural-language-supported ipp-versions-supported
natural-language-configured operations-supported pdl-override-supported printer-is-accepting-jobs
printer-name printer-state printer-state-reasons printer-up-time printer-uri-supported
queued-job-count uri-authentication-supported uri-security-supported"""
pytestmark = pytest.mark.xdist_group("ipp")


@pytest.fixture(scope="module")
def running(new_site):
    with new_site() as site, IppDevice() as device:
        site.use_tls()
        site.import_driver(decorations=("NTamd64", "NTx86.6.1"))
        site.add_printers(
            {"name": "on", "device_uri": device.uri, "location": "Hall"},
            {"name": "off", "device_uri": f"ipp://127.0.0.1:{free_port()}/ipp/print"},
            {"name": "lab", "allowed_networks": "10.0.0.0/8"},
        )
        site.run("build_webpnp")
        site.start().log_in()
        fields = {"kind": "ppd", "system": "linux", "processor": "unknown", "languages": "de,en"}
        fields |= {"driver": 1, "document_formats": "application/postscript"}
        upload = {"file": ("acme laser.ppd", PPD)}
        assert site.post_form("/admin/drivers/supportfile/add/", upload, **fields).is_redirect
        yield site


def describe(site, name="on", **options):
    answer = call(
        site.http, f"{site.url}/printers/{name}", Operation.GET_PRINTER_ATTRIBUTES, **options
    )
    return answer.group(GroupTag.PRINTER)


@pytest.mark.parametrize("version", [(1, 0), (1, 1), (2, 0)])
@pytest.mark.parametrize("path", ["on", "ON/.printer"])
def test_it_answers_in_the_version_asked(running, version, path):
    url = f"{running.url}/printers/{path}"
    answer = call(running.http, url, Operation.GET_PRINTER_ATTRIBUTES, iter([]), version=version)
    printer = answer.group(GroupTag.PRINTER)
    assert (answer.version, answer.code, answer.request_id) == (version, Status.OK, 42)
    assert set(REQUIRED.split()) <= printer.attributes.keys()
    assert printer.text("printer-make-and-model") == packages.MODEL
    assert printer.text("printer-location") == "Hall"


def test_it_says_continue_before_the_body(running):
    body = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
    with socket.create_connection(("127.0.0.1", running.port), 30) as connection:
        connection.sendall(
            b"POST /printers/on HTTP/1.1\r\nContent-Type: application/ipp\r\n"
            b"Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n"
        )
        assert connection.recv(4096).startswith(b"HTTP/1.1 100 ")
        connection.sendall(b"".join(b"1\r\n%c\r\n" % each for each in body) + b"0\r\n\r\n")
        assert connection.recv(4096).startswith(b"HTTP/1.1 200 ")


def test_requested_attributes_are_honoured(running):
    wanted = ["printer-name", "printer-state", "no-such-attribute"]
    assert list(describe(running, requested_attributes=wanted).attributes) == wanted[:2]


def test_the_poll_brings_the_devices_state_and_capabilities_but_not_its_address(running):
    wait_for(lambda: "marker-levels" in describe(running).attributes)
    printer = describe(running)
    assert "application/pdf" in printer.texts("document-format-supported")
    assert printer.texts("printer-state-reasons") == ["toner-low-warning"]
    assert {urlsplit(uri).path for uri in printer.texts("printer-uri-supported")} == {
        "/printers/on"
    }
    template = describe(running, requested_attributes="job-template").attributes.keys()
    assert {"sides-supported", "media-col-default"} <= template
    assert not {"printer-name", "marker-levels", "document-format-supported"} & template
    assert "media-col-default" not in describe(running, version=(1, 0)).attributes
    assert "Black toner" in running.http.get("/printers/on/").text


def test_a_device_that_is_off_is_told_by_a_reason(running):
    wait_for(lambda: describe(running, "off").texts("printer-state-reasons") == ["offline-report"])
    assert "Jobs wait on the server" in describe(running, "off").text("printer-state-message")
    assert "Devices that do not answer: 1" in running.http.get("/admin/").text


@pytest.mark.parametrize(
    ("name", "body", "status"),
    [
        ("nobody", ipp_client.request(0x0B).encode(), Status.NOT_FOUND),
        ("on", ipp_client.request(0x10).encode(), Status.OPERATION_NOT_SUPPORTED),
        ("on", ipp_client.request(0x03).encode(), Status.OPERATION_NOT_SUPPORTED),
        ("on", ipp_client.request(0x4003).encode(), Status.OPERATION_NOT_SUPPORTED),
        ("on", ipp_client.request(0x0B, version=(3, 0)).encode(), Status.VERSION_NOT_SUPPORTED),
        ("on", ipp_client.request(0x0B).encode()[:-9], Status.BAD_REQUEST),
        ("on", ipp_client.request(0x0B, big=["x" * 30_000] * 40).encode(), Status.TOO_LARGE),
        ("on", b"\1\1\0\x0b\0\0\0\1\1\x34\0\1a\0\0" + b"\x34\0\0\0\0" * 9000, Status.BAD_REQUEST),
    ],
    ids=["unknown", "pause", "print-uri", "cups-add", "version", "cut-off", "oversized", "nested"],
)
def test_bad_requests_get_an_ipp_status(running, name, body, status):
    response = running.http.post(f"/printers/{name}", content=body, headers=HEADERS)
    assert ipp.decode([response.content]).code == status
    assert "Traceback" not in running.log


def test_what_is_not_ipp_or_not_allowed_gets_an_http_status(running):
    body = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
    assert running.http.post("/printers/on", content=b"\1", headers=HEADERS).status_code == 400
    assert running.http.post("/printers/on", content=body).status_code == 415
    assert running.http.post("/printers/lab", content=body, headers=HEADERS).status_code == 403


def offered(site, **options):
    listed = describe(site, requested_attributes=SUPPORTED, **options).texts(SUPPORTED)
    return [dict(pair.split("=", 1) for pair in each.split("<")[:-1]) for each in listed]


@pytest.mark.parametrize("name", ["filter", "request"])
@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        ("", ["x86-32", "x86-64", "unknown"]),
        ("os-type=windows-nt-5.1<", ["x86-64"]),
        ("os-type=windows-nt-10,linux< cpu-type=x86-32<", ["x86-32", "unknown"]),
        ("os-type=linux<natural-language=de-ch<unsupported=1<", ["unknown"]),
        ("os-type=linux<natural-language=fr<", []),
        ("os-type=linux<document-format=application/pdf<", []),
        ("os-type=macos<", []),
    ],
)
def test_support_files_are_filtered(running, name, wanted, found):
    asked = {f"client_print_support_files_{name}": f"uri-scheme=http<{wanted}".encode()}
    assert sorted(each["cpu-type"] for each in offered(running, **asked)) == sorted(found)


def get_files(site, base, **attributes):
    body = ipp_client.request(Operation.GET_CLIENT_PRINT_SUPPORT_FILES, **attributes).encode()
    parser = ipp.Parser(ipp.RESPONSE_BYTES)
    answer = parser.feed(
        site.http.post(f"{base}/printers/on", content=body, headers=HEADERS).content
    )
    return answer, parser.rest


def test_every_offered_file_can_be_fetched(running):
    offers = offered(running)
    assert len(offers) == 6
    for offer in offers:
        assert next(iter(offer)) == "uri"
        query = urlsplit(offer["uri"]).query
        if offer["uri"].startswith("http"):
            data = running.http.get(offer["uri"]).content
        else:
            answer, data = get_files(
                running, running.https_url, client_print_support_files_query=query
            )
            assert f"?{query}<" in answer.group(GroupTag.PRINTER).text(SUPPORTED)
        assert len(data) == int(offer["file-size"])
        assert data == PPD if offer["file-type"] == "ppd" else packages.Opened(data).files


def test_support_files_need_tls_and_a_match(running):
    by_filter = {"client_print_support_files_request": "os-type=linux<"}
    assert get_files(running, running.https_url, **by_filter)[1] == PPD
    assert get_files(running, running.url, **by_filter)[0].code == Status.FORBIDDEN
    absent = {"client_print_support_files_query": "file=0"}
    assert get_files(running, running.https_url, **absent)[0].code == 0x0417
    assert get_files(running, running.https_url)[0].code == Status.BAD_REQUEST
