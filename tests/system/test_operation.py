"""Running a site: first run, repair, backup, moves, and the proxy sample."""

import http.client
import re
import shutil
import socket
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing

import httpx
import pytest

from printers.protocol.ipp.codes import Operation, Status
from tests.support import packages, postgres
from tests.support.environment import DATABASE_URL, ROOT, is_listening, program, wait_for
from tests.support.ipp_client import call
from tests.support.site import NOWHERE, Site

IMPATIENT = (
    "from wprn_site.server import web; web.REQUEST_SECONDS = 0.5; "
    "from wprn_site import cli; cli.main()"
)


def check_demo(site):
    site.start("--demo")
    password = re.search(r"Password: (\S+)", site.log)[1]
    assert site.opened("demo").dat.driver_name == "WPRN Demo PostScript"
    assert site.post_form("/admin/login/", username="admin", password=password).is_redirect
    assert "Needs attention" in site.http.get("/admin/").text
    for path in (
        "printers/demo/",
        "printers/demo/install.ps1",
        "static/admin/css/base.css",
        "static/printers/portal.css",
    ):
        assert site.http.get(f"/{path}").status_code == 200


@pytest.mark.slow
@pytest.mark.postgresql
def test_the_demo_shows_its_password_once(site):
    check_demo(site)
    site.stop()
    site.start("--demo")
    assert site.log.count("Password:") == 1
    assert site.ask("[m.objects.count() for m in (Printer, Computer, Job)]") == [5, 4, 8]
    wait_for(lambda: "Magenta toner" in site.http.get("/printers/Demo colour/").text)
    port_url = site.opened("demo").dat.port_url
    assert call(site.http, port_url, Operation.PRINT_JOB, [b"%!"]).code == Status.OK
    wait_for(lambda: "Printed" in site.http.get("/jobs/").text)
    assert "gets no printer" in site.run("show_plan", "--computer", "PC-1").stdout


@pytest.mark.slow
def test_an_installed_copy_runs_outside_the_checkout(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, ROOT], check=True)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv"], check=True)
    install = [*pip, "--python", tmp_path / "venv/bin/python", "install", "--no-compile"]
    sources = {
        "wheel": [*tmp_path.glob("*.whl")],
        "git": ["--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}"],
    }
    for name, source in sources.items():
        subprocess.run([*install, *source], check=True)
        site = Site(tmp_path / name)
        site.wprn = [tmp_path / "venv/bin/wprn"]
        try:
            check_demo(site)
        finally:
            site.stop()


def test_inspect_driver_stores_nothing_and_needs_no_database(tmp_path):
    site = Site(tmp_path, "postgres://nobody@127.0.0.1:9/none")
    folder = packages.write_folder(tmp_path / "driver", packages.driver_files())
    assert packages.MODEL in site.run("inspect_driver", folder, "--json").stdout
    assert not site.data.exists()
    assert "The database failed" in site.run("build_webpnp", check=False).stderr


@pytest.mark.parametrize(
    ("variable", "value", "said"),
    [
        ("WPRN_BASE_URLS", "print.example.org", "not an address like"),
        ("WPRN_BASE_URLS", "http://a/print", "has a path"),
        ("WPRN_DATABASE_URL", "mysql://u:s3cret@127.0.0.1/x", "expected postgres://"),
        ("WPRN_S3_THROUGH_SERVER", "maybe", "neither true nor false"),
        ("WPRN_TRUSTED_PROXIES", "*", "network"),
        ("WPRN_SECRET_KEY_FILE", "/no/such/file", "cannot read"),
    ],
)
def test_a_bad_setting_stops_the_start_with_one_line(tmp_path, variable, value, said):
    site = Site(tmp_path)
    site.env[variable] = value
    (line,) = site.run("serve", check=False).stderr.splitlines()
    assert line.startswith(variable)
    assert said in line
    assert "s3cret" not in line


def test_a_port_in_use_is_refused(site):
    assert "Cannot listen" in site.start().run("serve", "--port", site.port, check=False).stderr


@pytest.mark.parametrize(
    "base_urls", ["https://print.example.org", "https://a.example.org,http://a.example.org"]
)
def test_a_production_setup_passes_the_deploy_checks(tmp_path, base_urls):
    program("cabextract")
    site = Site(tmp_path)
    assert "wprn.W002" in site.run("check", "--deploy").stderr
    site.env |= {"WPRN_BASE_URLS": base_urls, "WPRN_TRUSTED_PROXIES": "127.0.0.1"}
    assert "no issues" in site.run("check", "--deploy", "--fail-level", "WARNING").stdout
    site.env["WPRN_BASE_URL"] = "typo"
    assert "Did you mean WPRN_BASE_URLS?" in site.run("check").stderr


@pytest.mark.slow
@pytest.mark.postgresql
def test_verify_storage_rebuilds_from_the_originals(site):
    files = site.import_driver(size=100_000)
    site.add_printers("one", "two", "three")
    site.run("build_webpnp")
    stored = sorted([*site.data.glob("files/builds/*"), *site.data.glob("files/webpnp/*")])
    before = [path.read_bytes() for path in stored]
    for path, at in zip(stored[:3], (-1, -1, 100), strict=True):
        damaged = bytearray(path.read_bytes())
        damaged[at] ^= 1
        path.write_bytes(damaged)
    stored[3].unlink()
    assert (
        site.run("verify_storage", "--check", check=False).stdout.count("Missing or corrupt") == 4
    )
    site.run("verify_storage")
    assert [path.read_bytes() for path in stored] == before
    next(site.data.glob("files/originals/*")).write_bytes(b"rot")
    assert "Upload the same files again" in site.run("verify_storage", check=False).stderr
    site.import_driver(size=100_000)
    assert "intact" in site.run("verify_storage").stdout
    assert site.start().opened("two").files == files


@pytest.mark.slow
@pytest.mark.postgresql
def test_backup_and_restore(any_site, tmp_path):
    """The steps of docs/operation.md."""
    site = any_site
    site.import_driver()
    site.add_printers("one")
    before = site.start().fetch("one")
    database, dump = site.env["WPRN_DATABASE_URL"], tmp_path / "database"
    if database:
        subprocess.run(
            [program("pg_dump"), "--format=custom", "--file", dump, database], check=True
        )
    else:
        with closing(sqlite3.connect(site.data / "wprn.sqlite3")) as live:
            live.execute(f"VACUUM INTO '{dump}'")
    site.run("copy_originals", "--to", tmp_path / "backup")
    site.stop()

    shutil.rmtree(site.data)
    site.data.mkdir()
    site.env.pop("WPRN_S3_BUCKET", None)
    if database:
        site.env["WPRN_DATABASE_URL"] = restored = postgres.create_database(DATABASE_URL)
        subprocess.run([program("pg_restore"), "--dbname", restored, dump], check=True)
    else:
        shutil.copy(dump, site.data / "wprn.sqlite3")
    site.run("copy_originals", "--from", tmp_path / "backup")
    site.run("build_webpnp")
    assert site.start().fetch("one") == before
    if database:
        postgres.drop_database(DATABASE_URL, restored)


@pytest.mark.skipif(not DATABASE_URL, reason="needs PostgreSQL")
@pytest.mark.slow
@pytest.mark.postgresql
def test_the_move_from_sqlite_to_postgresql(tmp_path):
    """The steps of docs/operation.md, on the demo and a rollback."""
    site, url = Site(tmp_path), postgres.create_database(DATABASE_URL)
    steps = re.search(
        r"wprn (dumpdata .*?)\n[A-Za-z]", (ROOT / "docs/operation.md").read_text(), re.S
    )
    rows = "[list(map(str, m.objects.all())) for m in (Printer, Assignment, Installation, Job)]"
    rows += "+ [AgentKey.objects.values_list('private_key'), Group.objects.values_list('name')]"
    try:
        before = site.start("--demo").fetch("demo")
        first = site.import_driver()
        site.add_printers("one")
        site.import_driver("--publish", version="2.0")
        site.stop()
        stored = site.ask(rows)
        site.run(*steps[1].replace("\\", "").split())
        site.env["WPRN_DATABASE_URL"] = url
        site.run("migrate")
        site.run("loaddata", "site.jsonl")
        site.python(
            "from drivers import publishing; publishing.roll_back(Driver.objects.all(), None)"
        )
        site.run("build_webpnp")
        assert list(map(sorted, site.ask(rows))) == list(map(sorted, stored))
        assert (site.start().fetch("demo"), site.opened("one").files) == (before, first)
        site.add_printers("two")
        password = re.search(r"Password: (\S+)", site.log)[1]
        assert site.post_form("/admin/login/", username="admin", password=password).is_redirect
    finally:
        site.stop()
        postgres.drop_database(DATABASE_URL, url)


@pytest.mark.slow
def test_the_move_from_disk_to_s3(site, bucket):
    site.import_driver()
    site.add_printers("one")
    before = site.start().fetch("one")
    site.stop()
    site.env |= bucket.env
    site.run("copy_originals", "--from", site.data / "files")
    site.run("build_webpnp")
    shutil.rmtree(site.data / "files")
    assert site.start().location("one").startswith(bucket.url)
    assert site.fetch("one") == before


@pytest.mark.postgresql
def test_a_new_base_url_is_built_by_itself(site):
    site.import_driver()
    site.add_printers("one")
    site.run("build_webpnp")
    site.env["WPRN_BASE_URLS"] = moved = f"http://localhost:{site.port}"
    assert site.start().opened("one").dat.port_url == f"{moved}/printers/one/.printer"


@pytest.mark.slow
def test_a_restore_of_a_driver_with_two_versions_is_intact(site, tmp_path):
    site.import_driver()
    site.add_printers("one")
    site.run("build_webpnp")
    site.import_driver("--publish", version="2.0")
    site.run("build_webpnp")
    site.run("copy_originals", "--to", tmp_path / "backup")
    shutil.rmtree(site.data / "files")
    site.run("copy_originals", "--from", tmp_path / "backup")
    site.run("build_webpnp")
    assert "Every stored file is intact" in site.run("verify_storage", "--check").stdout


def test_djangos_habits(tmp_path):
    site = Site(tmp_path)
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert site.run("--version").stdout == f"{version}\n"
    site.run("collectstatic", "--no-input")
    assert (site.data / "static/printers/portal.css").is_file()


@pytest.mark.slow
def test_connections_that_send_no_request_are_closed(site):
    site.wprn = [sys.executable, "-c", IMPATIENT]
    site.start()
    whole = b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n"
    for sent in (b"", b"GET /printers/ HTTP/1.1\r\nHost:", whole):
        with socket.create_connection(("127.0.0.1", site.port), 30) as connection:
            connection.sendall(sent)
            if sent == whole:
                (response := http.client.HTTPResponse(connection)).begin()
                assert response.read() == b"ok\n"
                connection.sendall(b"\r\n")
            assert connection.recv(4096) == b""


@pytest.mark.parametrize("place", ["address", "header", "headers", "trailer"])
def test_a_request_head_is_bounded(site, place):
    opening, filler = {
        "address": (b"GET /", b"a"),
        "header": (b"GET /healthz HTTP/1.1\r\nA: ", b"a"),
        "headers": (b"GET /healthz HTTP/1.1\r\n", b"A: b\r\n"),
        "trailer": (
            b"POST /printers/a HTTP/1.1\r\nContent-Type: application/ipp\r\n"
            b"Transfer-Encoding: chunked\r\n\r\n0\r\nA: ",
            b"a",
        ),
    }[place]
    connection = socket.create_connection(("127.0.0.1", site.start().port), 10)
    with connection, pytest.raises(ConnectionError):
        connection.sendall(opening + filler * (50_000_000 // len(filler)))
    for size, status in ((60_000, 200), (140_000, 431)):
        assert site.http.get("/healthz", headers={"Cookie": "a" * size}).status_code == status


def test_large_posts_need_a_login(site):
    response = site.start().http.post("/admin/login/", content=bytes(2 * 1024**2))
    assert (response.status_code, response.text) == (403, "Log in again, then repeat the upload.\n")


@pytest.mark.slow
def test_the_nginx_sample(site, socket_device, tmp_path):
    nginx, behind = program("nginx"), Site(tmp_path / "unused").port
    site.use_tls()
    certificate = site.env.pop("WPRN_TLS_CERTIFICATE")
    sample = (ROOT / "deploy/nginx.conf").read_text()
    for old, new in {
        "listen 80": f"listen 127.0.0.1:{site.port}",
        "listen 443": f"listen 127.0.0.1:{site.https_port}",
        "127.0.0.1:8631": f"127.0.0.1:{behind}",
        "/etc/ssl/wprn/fullchain.pem": certificate,
        "/etc/ssl/wprn/key.pem": certificate,
    }.items():
        assert old in sample
        sample = sample.replace(old, new)
    temporary = "".join(
        f"{n}_temp_path {n};" for n in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    main = "daemon off; master_process off; pid pid; events {} "
    main += f"http {{ access_log off; {temporary} {sample} }}"
    (tmp_path / "nginx.conf").write_text(main)
    site.env |= {
        "WPRN_TRUSTED_PROXIES": "127.0.0.1",
        "WPRN_BASE_URLS": f"{site.https_url},{site.url}",
    }
    site.import_driver()
    site.add_printers(
        {"name": "a b", "device_uri": socket_device.uri},
        {"name": "lab", "device_uri": NOWHERE, "allowed_networks": "10.0.0.0/8"},
    )
    with subprocess.Popen([nginx, "-p", tmp_path, "-e", "stderr", "-c", "nginx.conf"]) as proxy:
        try:
            site.process = site.spawn("serve", "--port", behind)
            wait_for(lambda: is_listening(behind) and is_listening(site.port))
            for base in (site.url, site.https_url):
                assert site.opened("a%20b", base=base).dat.port_url.startswith(base)
            from_a_pc = httpx.HTTPTransport(local_address="127.0.0.2")
            with httpx.Client(transport=from_a_pc, headers={"X-Forwarded-For": "10.0.0.1"}) as pc:
                assert pc.get(site.select("lab").url).status_code == 500
            direct = f"http://127.0.0.1:{behind}"
            assert wait_for(
                lambda: (
                    site.select(
                        "lab", base=direct, headers={"X-Forwarded-For": "10.0.0.1"}
                    ).is_redirect
                )
            )
            assert site.http.get("/admin/login/").headers["location"].startswith(site.https_url)
            assert site.http.get(f"{site.https_url}/admin/login/").status_code == 200
            assert site.http.get("/printers/").status_code == 200

            def document():
                yield bytes(5 * 1024**2)
                # So nginx does not keep the job in a file of its own, unencrypted.
                wait_for(lambda: [p for p in site.data.glob("tmp/job-*") if p.stat().st_size > 1e5])
                yield b"end"

            assert (
                call(site.http, f"{site.url}/printers/a%20b", Operation.PRINT_JOB, document()).code
                == Status.OK
            )
        finally:
            proxy.terminate()
