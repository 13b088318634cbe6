"""The main job, through a real server."""

import hashlib
import hmac
import socket
import sys
from urllib.parse import parse_qsl, urlsplit

import pytest

from tests.support import packages
from tests.support.downloads import check_download
from tests.support.environment import AWS, shared, wait_for
from tests.support.site import NOWHERE, WINDOWS_11, WINDOWS_11_X86, WINDOWS_XP, peak_memory

MIB = 1024**2
pytestmark = pytest.mark.xdist_group("webpnp")


@pytest.fixture(scope="module")
def running(new_site):
    with new_site() as site:
        site.use_tls()
        site.driver = site.import_driver(size=300_000)
        site.add_printers(
            "Büro 1", "plain", "100% #1?", {"name": "lab", "allowed_networks": "10.0.0.0/8"}
        )
        site.run("build_webpnp")
        yield site.start()


@pytest.mark.parametrize(
    "path", ["plain/.printer", "plain", "plain/", "PLAIN/.Printer", "B%C3%9CRO%201"]
)
def test_selection_redirects_to_an_absolute_webpnp_url(running, path):
    response = running.http.get(f"/printers/{path}?createexe&{WINDOWS_11}")
    assert response.status_code == 302
    assert response.headers["location"].startswith(f"{running.url}/printers/")
    assert response.headers["location"].endswith(".webpnp")


@pytest.mark.parametrize(
    ("target", "reason"),
    [
        (f"nobody/.printer?createexe&{WINDOWS_11}", "no printer of this name"),
        (f"a%0Ab%00/.printer?createexe&{WINDOWS_11}", "no printer of this name"),
        ("plain/.printer?createexe&abc", "32-bit decimal"),
        ("plain/.printer?createexe", "32-bit decimal"),
        ("plain/.printer", "32-bit decimal"),
        ("plain?other&1", "32-bit decimal"),
        (f"plain/.printer?createexe&{WINDOWS_11_X86}", "no driver for Windows 10 or 11 on x86"),
        (f"lab/.printer?createexe&{WINDOWS_11}", "not available from your network"),
    ],
)
def test_a_refusal_is_a_500_with_its_reason_and_one_log_line(running, target, reason):
    before = running.log
    response = running.http.get(f"/printers/{target}")
    assert (response.status_code, response.headers["content-type"]) == (
        500,
        "text/plain; charset=utf-8",
    )
    assert reason in response.text
    (line,) = [
        each for each in running.log.removeprefix(before).splitlines() if "Started" not in each
    ]
    assert reason in line


@pytest.mark.postgresql
def test_selections_are_logged_for_staff(running):
    running.select("plain", WINDOWS_XP)
    rows = (
        "Selection.objects.filter(windows='5.1').values_list('address', 'architecture', 'outcome')"
    )
    assert wait_for(lambda: running.ask(rows)) == [["127.0.0.1", "x86", "no_driver"]]


def test_a_browser_gets_the_page_at_the_printers_url(running):
    page = running.http.get("/printers/plain/.printer", headers={"Accept": "text/html"})
    assert "<h1>plain</h1>" in page.text


def test_the_download_holds_the_vendors_bytes(running):
    assert running.opened("plain").files == running.driver


@pytest.mark.postgresql
def test_a_name_survives_the_url(running):
    port_url = running.opened("100%25%20%231%3F").dat.port_url
    assert running.http.get(f"{port_url}?createexe&{WINDOWS_11}").status_code == 302


def test_http_and_https_each_have_their_own_dat(running):
    for scheme, base in (("http", running.url), ("https", running.https_url)):
        assert running.location("plain", base=base).startswith(base)
        dat = running.opened("plain", base=base).dat
        assert dat.port_url == f"{base}/printers/plain/.printer"
        assert dat.base_name == f"\\\\{scheme}://127.0.0.1\\plain"


def test_a_requests_own_host_and_forwarded_headers_never_reach_the_answer(running):
    forged = {"Host": "other.invalid", "X-Forwarded-Proto": "https", "X-Forwarded-For": "10.1.1.1"}
    assert running.select("plain", headers=forged).headers["location"].startswith(running.url)
    assert running.select("lab", headers=forged).status_code == 500


def test_allowed_networks_govern_downloads_under_any_name(running):
    digest = running.ask("WebPnp.objects.filter(printer_name='lab')[0].digest")
    for name in ("lab", "plain", "nobody"):
        assert running.http.get(f"/printers/{name}/{digest}.webpnp").status_code == 403


def test_downloads_honour_head_etag_and_range(running):
    check_download(running.http, running.location("plain"))
    assert running.http.get(f"/printers/plain/{'0' * 64}.webpnp").status_code == 404


def test_fetch_webpnp_explains_a_package(running, tmp_path):
    url, output = f"{running.https_url}/printers/Büro 1/.printer", tmp_path / "out.webpnp"
    said = running.run(
        "fetch_webpnp", url, "--output", output, "--ca-file", running.folder / "ca.pem"
    ).stdout
    assert "Driver: Acme Laser" in said
    assert "cabarchive reads the same files" in said
    assert packages.Opened(output.read_bytes()).files == running.driver
    assert "certificate" in running.run("fetch_webpnp", url, check=False).stderr
    refused = running.run(
        "fetch_webpnp", f"{running.url}/printers/plain", "--client", "6.1/x86", check=False
    )
    assert (refused.returncode, "no driver for Windows 7 on x86" in refused.stderr) == (1, True)


def test_a_signed_package_passes_the_independent_check(any_site, tmp_path):
    package = shared("corpus/packages/ghostpdf")
    any_site.run("import_driver", package)
    any_site.start()
    defaults = ["--paper", "a4", "--duplex", "long-edge", "--color", "mono"]
    any_site.run(
        "add_printer", "pdf", "--driver", "ghostscript pdf", "--device-uri", NOWHERE, *defaults
    )
    found = packages.independent_check(any_site.fetch("pdf"), tmp_path)
    assert found["dat"]["m"] == "Ghostscript PDF"
    assert [found["devmode"][name] for name in ("paper_size", "duplex", "color")] == [9, 2, 1]
    for name, data in packages.read_folder(package).items():
        assert found["sha256"][name] == hashlib.sha256(data).hexdigest()


def presigned_signature(method, url):
    """AWS Signature Version 4, worked out apart from boto3. moto accepts any."""
    parts = urlsplit(url)
    fields = dict(parse_qsl(parts.query))
    query = "&".join(sorted(p for p in parts.query.split("&") if "Signature" not in p))
    request = f"{method}\n{parts.path}\n{query}\nhost:{parts.netloc}\n\nhost\nUNSIGNED-PAYLOAD"
    scope = fields["X-Amz-Credential"].partition("/")[2]
    digest = hashlib.sha256(request.encode()).hexdigest()
    key = f"AWS4{AWS['AWS_SECRET_ACCESS_KEY']}".encode()
    for step in (*scope.split("/"), f"AWS4-HMAC-SHA256\n{fields['X-Amz-Date']}\n{scope}\n{digest}"):
        key = hmac.digest(key, step.encode(), "sha256")
    return key.hex()


def test_s3_clients_go_straight_to_the_bucket(s3_site, bucket):
    files = s3_site.import_driver(size=12 * MIB)
    s3_site.add_printers("one", {"name": "guarded", "allowed_networks": "127.0.0.0/8"})
    location = s3_site.start().location("one")
    assert location.startswith(f"{bucket.url}/{bucket.name}/webpnp/")
    assert urlsplit(location).path.endswith(".webpnp")
    assert f"X-Amz-Signature={presigned_signature('GET', location)}" in location
    assert s3_site.http.get(location).headers["content-type"] == "application/octet-stream"
    assert s3_site.opened("one").files == files
    assert s3_site.location("guarded").startswith(s3_site.url)
    assert not (s3_site.data / "files").exists()


@pytest.mark.slow
def test_on_s3_a_further_printer_uploads_under_6_mib_and_no_change_writes_nothing(s3_site, bucket):
    s3_site.import_driver(size=20 * MIB)
    s3_site.add_printers("one")
    s3_site.run("build_webpnp")
    s3_site.add_printers("two")
    bucket.uploaded = 0
    s3_site.run("build_webpnp")
    assert 5 * MIB <= bucket.uploaded < 6 * MIB
    bucket.writes.clear()
    s3_site.run("build_webpnp")
    assert bucket.writes == []


def test_s3_behind_a_cdn_or_through_this_server(s3_site, bucket):
    files = s3_site.import_driver(size=MIB)
    s3_site.add_printers("one")
    s3_site.env["WPRN_S3_PUBLIC_URL"] = f"{bucket.url}/cdn/"
    key = s3_site.start().location("one").removeprefix(f"{bucket.url}/cdn/")
    assert key in bucket.stored()
    s3_site.stop()
    s3_site.env["WPRN_S3_THROUGH_SERVER"] = "true"
    location = s3_site.start().location("one")
    assert location.startswith(s3_site.url)
    assert s3_site.opened("one").files == files
    check_download(s3_site.http, location)
    bucket.fault = lambda kind, path: 503
    assert s3_site.http.get(location).status_code == 503


@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
@pytest.mark.slow
def test_neither_an_upload_nor_a_download_is_held_in_memory(site):
    site.start().log_in()
    server = site.child("http server")
    before = peak_memory(server)
    archive = packages.zipped(packages.driver_files(size=120 * MIB), compression=0)
    assert site.post_form(
        "/admin/drivers/driverpackage/add/", {"file": ("a.zip", archive)}
    ).is_redirect
    site.add_printers("big")
    with socket.create_connection(("127.0.0.1", site.port)) as idle:
        path = urlsplit(site.location("big")).path
        idle.sendall(f"GET {path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
        assert idle.recv(12) == b"HTTP/1.1 200"
        assert len(site.fetch("big")) > 120 * MIB
    assert peak_memory(server) - before < 50 * MIB
    assert peak_memory(site.child("worker")) < 200 * MIB
