"""One table of cases, for every way by which a request reaches the protocols' views."""

import hashlib
import socket

import httpx
import pytest
from django.core.management import call_command

from drivers.models import SupportFile
from drivers.uploads import store_support_file
from printers.models import Selection
from printers.protocol import ipp
from printers.protocol.ipp.codes import Operation, Status
from tests.support import ipp_client, packages
from tests.support.devices import Job, SocketDevice
from tests.support.environment import shared, wait_for
from tests.support.site import NOWHERE, SERVERS, WINDOWS_11, WINDOWS_11_X86, Site

ASK, WINDOWS_8, WINDOWS_8_ARM64 = f"?createexe&{WINDOWS_11}", 100794889, 100794892
DRIVER = {"size": 300_000, "decorations": ["NTamd64.10.0", "NTarm64"]}
PPD = b"*PPD-Adobe"
IPP, HTML = ipp_client.HEADERS, {"Accept": "text/html"}
DESCRIBE = ipp_client.request(Operation.GET_PRINTER_ATTRIBUTES).encode()
ADD_PPD = f"""
from drivers.models import Driver, SupportFile
from drivers.uploads import store_support_file
file = SupportFile(driver=Driver.objects.get())
store_support_file(file, "a.ppd", [{PPD!r}])
file.save()
"""

# The method, path, headers and body; then the status, and what the answer's body holds.
CASES = [
    ("GET", f"/printers/one/.printer{ASK}", {}, b"", 302, b""),
    ("HEAD", f"/printers/one{ASK}", {}, b"", 302, b""),
    ("GET", f"/PRINTERS/ONE/.Printer/{ASK.upper()}", HTML, b"", 302, b""),
    ("GET", f"/printers/one/{ASK}", {"Host": "other.invalid"}, b"", 302, b""),
    ("GET", f"/printers/one?createexe&{WINDOWS_8}", {}, b"", 302, b""),
    ("GET", f"/printers/one?createexe&{WINDOWS_8_ARM64}", {}, b"", 302, b""),
    ("GET", "/printers/one?createexe&100860425", {}, b"", 500, b"no driver for Windows 8.1"),
    ("GET", f"/printers/one?createexe&{WINDOWS_11_X86}", {}, b"", 500, b"drivers for x64, ARM"),
    ("GET", "/printers/one/.printer", {}, b"", 500, b"32-bit decimal"),
    ("GET", f"/printers/lab{ASK}", {}, b"", 500, b"your network"),
    *(
        ("GET", path + ASK, {"Host": "other.invalid"}, b"", 500, b"no printer of this name")
        for path in (
            *("/", "/one", "/printers", "/printers/", "/printers//.printer", "/printers/none"),
            *("/printers/a%00b", "/printers/one/a/b", "/printers/one/label/", "/admin/"),
            *("/printers/one/jobs/1", "{package}", "/healthz", "/static/printers/portal.css"),
        )
    ),
    ("GET", "/printers/?q=createexe", {}, b"", 200, b"<html"),
    ("GET", "/printers/one/.printer", HTML, b"", 200, b"<h1>one</h1>"),
    ("GET", "/printers/one/", {"Host": "other.invalid"}, b"", 400, b""),
    ("GET", "{package}", {"Host": "other.invalid"}, b"", 200, b"MSCF"),
    ("HEAD", "{package}", {}, b"", 200, b""),
    ("GET", "{package}", {"Range": "bytes=1-3"}, b"", 206, b"SCF"),
    ("GET", "{package}", {"Range": "bytes=9999999-"}, b"", 416, b""),
    ("GET", "{package}", {"If-None-Match": "*"}, b"", 304, b""),
    ("GET", f"/printers/one/{'0' * 64}.webpnp", {}, b"", 404, b"no such file"),
    ("GET", f"/printers/one/files/{hashlib.sha256(PPD).hexdigest()}", {}, b"", 200, PPD),
    ("GET", f"/printers/lab/files/{hashlib.sha256(PPD).hexdigest()}", {}, b"", 403, b"network"),
    ("POST", "/printers/one", IPP, DESCRIBE, 200, packages.MODEL.encode()),
    ("POST", "/printers/one/jobs/7", IPP | {"Host": "other.invalid"}, DESCRIBE, 200, b"Laser"),
    ("POST", "/printers/none/.printer", IPP, DESCRIBE, 200, b"no printer of this name"),
    ("POST", "/printers/lab/", IPP, DESCRIBE, 403, b"your network"),
    ("POST", "/printers/one", IPP, b"\1", 400, b"cut off"),
    ("POST", "/printers/one", {"Content-Type": "text/plain"}, DESCRIBE, 415, b"Send IPP"),
    ("POST", "/admin/login/", {"Content-Type": "text/plain"}, bytes(2**20 + 1), 403, b"Log in"),
    ("PUT", "/printers/one", IPP, b"", 405, b"Use GET"),
]
each_case = pytest.mark.parametrize(
    "case", CASES, ids=[f"{number}-{case[0]}-{case[1][:30]}" for number, case in enumerate(CASES)]
)
pytestmark = pytest.mark.xdist_group("views")


@pytest.fixture(scope="module")
def shared_device():
    with SocketDevice() as device:
        yield device


@pytest.fixture(
    scope="module", params=[pytest.param(s, marks=pytest.mark.xdist_group(s)) for s in SERVERS]
)
def running(request, new_site, shared_device):
    with new_site() as site:
        site.server, site.files = request.param, site.import_driver(**DRIVER)
        site.add_printers(
            {"name": "one", "device_uri": shared_device.uri},
            {"name": "lab", "allowed_networks": "10.0.0.0/8"},
            {"name": "near", "allowed_networks": "127.0.0.0/8"},
        )
        site.python(ADD_PPD)
        site.run("build_webpnp")
        site.env["WPRN_TRUSTED_PROXIES"] = "127.0.0.2"
        yield site.start_under(request.param)


@pytest.fixture
def in_process(upload, add_printer, client):
    driver = upload(**DRIVER).versions.first().driver
    add_printer(driver, "one")
    add_printer(driver, "lab", allowed_networks="10.0.0.0/8")
    store_support_file(file := SupportFile(driver=driver), "a.ppd", [PPD])
    file.save()
    call_command("build_webpnp")
    return client


@each_case
def test_through_a_server(running, case):
    method, path, headers, body, status, said = case
    path = path.format(package=running.location("one"))
    response = running.http.request(method, path, headers=headers, content=body)
    assert (response.status_code, said in response.content) == (status, True)


@each_case
@pytest.mark.postgresql
def test_through_djangos_test_client(in_process, case, settings):
    settings.SERVESTATIC_USE_FINDERS = "/static/" in case[1]
    method, path, headers, body, status, said = case
    path = path.format(package=in_process.get(f"/printers/one{ASK}")["Location"])
    kind = headers.get("Content-Type")
    response = in_process.generic(method, path, body, kind, headers=headers)
    assert (response.status_code, said in response.getvalue()) == (status, True)


def test_a_request_outside_the_short_cut_is_logged_at_once(in_process):
    in_process.get(f"/printers/ONE{ASK}")
    assert Selection.objects.values_list("printer_name", "outcome").get() == ("one", "served")


def test_the_short_cut_follows_the_urlconf(site):
    site.import_driver()
    site.add_printers("one")
    (site.folder / "moved.py").write_text(
        "from wprn_site.settings import *\nROOT_URLCONF = 'routes'\nMIDDLEWARE = []\n"
    )
    (site.folder / "routes.py").write_text(
        "from django.urls import path\nfrom printers import views\n"
        "urlpatterns = [path('q/<name>', views.printer), path('<name>', views.printer)]"
    )
    site.env |= {"DJANGO_SETTINGS_MODULE": "moved", "PYTHONPATH": str(site.folder)}
    site.is_quick = False  # Only a fresh Python reads PYTHONPATH.
    site.start(healthy=False)
    assert wait_for(lambda: site.http.get(f"/q/one{ASK}").status_code == 302)
    assert site.select("one").status_code == 500


def test_the_whole_download(running):
    assert running.opened("one").files == running.files


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_job(running, shared_device, is_chunked):
    head = ipp_client.request(Operation.PRINT_JOB).encode()
    document = f"{running.server} {is_chunked}".encode() * 99
    content = iter([head, document]) if is_chunked else head + document
    response = running.http.post("/printers/one", content=content, headers=IPP)
    if is_chunked and running.server == "runserver":
        assert (response.status_code, "wprn serve" in response.text) == (411, True)
    else:
        assert ipp.decode([response.content]).code == Status.OK
        assert wait_for(lambda: Job.of([document]) in shared_device.jobs)


def test_a_job_that_is_cut_off_is_not_taken_for_whole(running):
    body = ipp_client.request(Operation.PRINT_JOB).encode() + bytes(3_000_000)
    head = "POST /printers/one HTTP/1.1\r\nHost: a\r\nContent-Type: application/ipp\r\n"
    count = running.ask("Job.objects.count()")
    with socket.create_connection(("127.0.0.1", running.port)) as connection:
        connection.sendall(f"{head}Content-Length: 9000000\r\n\r\n".encode() + body)
        wait_for(lambda: list(running.data.glob("tmp/job-*")))
    wait_for(lambda: not list(running.data.glob("tmp/job-*")))
    assert running.ask("Job.objects.count()") == count


def test_only_a_trusted_proxy_names_the_client(running):
    url, proxy = f"{running.url}/printers/lab{ASK}", httpx.HTTPTransport(local_address="127.0.0.2")
    with httpx.Client(transport=proxy, trust_env=False) as trusted:
        for chain, status in (("10.0.0.1:55, 127.0.0.2", 302), ("192.0.2.1, 10.0.0.1", 500)):
            assert trusted.get(url, headers={"X-Forwarded-For": chain}).status_code == status
        twice = [("X-Forwarded-For", "192.0.2.1"), ("X-Forwarded-For", "10.0.0.1")]
        assert trusted.get(url, headers=twice).status_code == 500
        page = trusted.get(f"{running.url}/jobs/", headers={"X-Forwarded-For": "10.0.0.7"})
        assert "this PC (10.0.0.7)" in page.text
    assert running.http.get(url, headers={"X-Forwarded-For": "10.0.0.1"}).status_code == 500


def test_an_unlisted_proxy_inside_the_allowed_networks_lets_nobody_in(running):
    proxied = {"X-Forwarded-For": "127.0.0.10"}
    assert running.select("near").status_code == 302
    assert running.select("near", headers=proxied).status_code == 500
    for headers, status in (({}, 200), (proxied, 403)):
        posted = running.http.post("/printers/near", content=DESCRIBE, headers=IPP | headers)
        fetched = running.http.get(running.location("near"), headers=headers)
        assert (posted.status_code, fetched.status_code) == (status, status)
    assert "cannot tell which PC" in running.http.get("/jobs/", headers=proxied).text
    code = "from printers.serving.proxies import proxy_warning; print(proxy_warning())"
    assert "127.0.0.1" in running.python(code)
    assert running.http.get("/healthz").status_code == 200


@pytest.mark.parametrize("server", SERVERS)
@pytest.mark.slow
def test_a_real_package_from_the_admin_to_the_independent_check(tmp_path, server):
    """On a new site, set up by Django's own commands."""
    files, site = packages.read_folder(shared("corpus/packages/ghostpdf")), Site(tmp_path)
    site.env["DJANGO_SUPERUSER_PASSWORD"] = "long enough"
    try:
        if server == "runserver":
            site.start_under(server)
        site.run("createsuperuser", "--no-input", "--username", "a", "--email", "a@example.org")
        if server != "runserver":
            site.start_under(server)
        site.post_form("/admin/login/", username="a", password="long enough")
        upload = {"file": ("ghostpdf.zip", packages.zipped(files))}
        assert site.post_form("/admin/drivers/driverpackage/add/", upload).is_redirect
        fields = {"registry_values-TOTAL_FORMS": 0, "registry_values-INITIAL_FORMS": 0}
        fields |= {"name": "pdf", "driver": 1, "device_uri": NOWHERE}
        assert site.post_form("/admin/printers/printer/add/", **fields).is_redirect
        site.run("build_webpnp")
        found = packages.independent_check(site.fetch("pdf"), tmp_path)
        assert site.http.get("/admin/printers/printer/1/bundle/").content.startswith(b"PK")
        assert site.http.get("/static/admin/css/base.css").status_code == 200
        assert "Warning" not in site.log.replace("WARNING", "")
    finally:
        site.stop()
    for name, data in files.items():
        assert found["sha256"][name] == hashlib.sha256(data).hexdigest()
