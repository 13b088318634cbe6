"""In no fault may a client get a partial, mixed or vanished package, or staff lose an upload."""

import os
import resource
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import httpx
import pytest

from printers.protocol.ipp.codes import Operation, Status
from tests.support import packages
from tests.support.devices import Job
from tests.support.downloads import clients
from tests.support.environment import is_listening, wait_for
from tests.support.ipp_client import call
from tests.support.postgres import Postgres
from tests.support.site import NOWHERE, Site

MIB = 1024**2
UPLOAD = "/admin/drivers/driverpackage/add/"
pytestmark = pytest.mark.slow


def states(site):
    return set(site.ask("Printer.objects.values_list('build_state', flat=True)"))


@pytest.mark.parametrize(
    ("module", "function"),
    [
        ("drivers.originals", "unpack"),
        ("drivers.archives.cabinet_writer", "_header"),
        ("drivers.builds", "file_sha256"),
        ("drivers.storage.disk", "sync_folder"),
        ("printers.webpnp.builder", "plan"),
        ("printers.webpnp.builder", "_go_live"),
        ("printers.webpnp.builder", "_identity"),
    ],
)
@pytest.mark.postgresql
def test_a_worker_killed_at_any_stage_finishes_after_a_restart(site, module, function):
    files = site.import_driver(size=MIB)
    site.add_printers("one", "two")
    doomed = (
        f"import os, {module}; from django.core.management import call_command\n"
        f"{module}.{function} = lambda *a, **k: os.kill(os.getpid(), 9)\n"
        "call_command('db_worker', batch=True, startup_delay=False, reload=False)"
    )
    assert site.run("shell", "-c", doomed, check=False).returncode == -signal.SIGKILL
    assert states(site) == {"building"}
    site.start()
    assert site.opened("one").files == site.opened("two").files == files
    assert wait_for(lambda: not list(site.data.glob("files/unfinished/*/*")))


@pytest.mark.parametrize(
    ("stage", "mark"),
    [
        ("GET", "originals/"),
        ("PUT", "builds/"),
        ("PUT", "webpnp/"),
        ("COPY", ""),
        ("POST", "webpnp?uploadId"),
    ],
)
def test_a_worker_killed_while_on_s3_leaves_no_multipart_upload(s3_site, bucket, stage, mark):
    old = s3_site.import_driver()
    s3_site.add_printers("one")
    s3_site.start().location("one")
    bucket.fault = lambda kind, path: "hang" if kind == stage and mark in path else None
    new = s3_site.import_driver("--publish", size=9 * MIB, version="2.0")
    wait_for(lambda: bucket.hanging)
    assert s3_site.opened("one").files == old
    bucket.fault = lambda kind, path: None
    s3_site.child("worker").kill()
    wait_for(lambda: s3_site.opened("one").files == new)
    assert wait_for(lambda: not bucket.unfinished())


def test_an_unfinished_upload_of_an_original_is_discarded_only_after_a_day(s3_site, bucket):
    bucket.client.create_multipart_upload(Bucket=bucket.name, Key="originals/a")
    s3_site.run("build_webpnp")
    assert bucket.unfinished()
    bucket.uploads_began -= timedelta(hours=25)
    s3_site.run("build_webpnp")
    assert not bucket.unfinished()


@pytest.mark.postgresql
def test_two_workers_and_the_command_compress_once(site):
    files = site.import_driver(size=20 * MIB)
    site.add_printers(*(f"p{number}" for number in range(12)))
    site.python("for printer in Printer.objects.all(): printer.save()")
    command = site.spawn("build_webpnp")
    site.start("--workers", 2)
    assert command.wait() == 0
    assert site.opened("p11").files == files
    assert site.log.count("Compressed") == 1
    assert site.ask("WebPnp.objects.count()") == len(list(site.data.glob("files/webpnp/*"))) == 12


@pytest.mark.postgresql
def test_printers_edited_or_deleted_in_mid_build(s3_site, bucket):
    s3_site.import_driver()
    s3_site.add_printers("deleted", "edited")
    bucket.fault = lambda kind, path: "hang" if kind == "PUT" and "owner" not in path else None
    s3_site.start()
    wait_for(lambda: bucket.hanging)
    s3_site.add_printers({"name": "edited", "copies": "3"})
    s3_site.python("Printer.objects.get(name='deleted').delete()")
    bucket.fault = lambda kind, path: None
    bucket.released.set()
    assert s3_site.opened("edited").settings.devmode.describe()["Copies"] == "3"
    assert s3_site.ask("WebPnp.objects.values_list('printer_name', flat=True)") == ["edited"]
    assert "Traceback" not in s3_site.log


@pytest.mark.skipif(sys.platform != "linux", reason="limits another process's file size")
def test_when_storage_is_full_the_last_good_package_stays_and_the_admin_says_why(site):
    old = site.import_driver()
    site.add_printers("one")
    site.start().log_in()
    site.location("one")
    worker, unlimited = site.child("worker"), resource.RLIM_INFINITY
    worker.rlimit(resource.RLIMIT_FSIZE, (8 * MIB, unlimited))
    new = site.import_driver("--publish", size=9 * MIB, version="2.0")
    wait_for(lambda: "File too large" in site.http.get("/admin/").text)
    assert site.opened("one").files == old
    assert not list(site.data.glob("files/unfinished/*/*")) + list(site.data.glob("tmp/*"))
    worker.rlimit(resource.RLIMIT_FSIZE, (unlimited, unlimited))
    assert wait_for(lambda: site.opened("one").files == new)


@pytest.mark.parametrize("fault", [503, "drop"])
def test_when_s3_fails_the_last_good_package_stays_and_the_build_is_retried(s3_site, bucket, fault):
    old = s3_site.import_driver()
    s3_site.add_printers("one")
    s3_site.start().log_in()
    s3_site.location("one")
    bucket.fault = lambda kind, path: fault if kind in ("COPY", "DELETE") else None
    new = s3_site.import_driver("--publish", size=6 * MIB, version="2.0")
    wait_for(
        lambda: f"Storage in the S3 bucket {bucket.name} failed" in s3_site.http.get("/admin/").text
    )
    assert s3_site.opened("one").files == old
    assert bucket.unfinished()  # Even the abort failed.
    bucket.fault = lambda kind, path: None
    wait_for(lambda: s3_site.opened("one").files == new)
    assert wait_for(lambda: not bucket.unfinished())


def test_an_upload_while_s3_is_down_is_refused_and_can_be_repeated(s3_site, bucket):
    s3_site.start().log_in()
    upload = {"file": ("acme.zip", packages.zipped(packages.driver_files()))}
    bucket.fault = lambda kind, path: 503
    assert "Check that S3 is reachable" in s3_site.post_form(UPLOAD, upload).text
    assert s3_site.ask("DriverPackage.objects.count()") == 0
    bucket.fault = lambda kind, path: None
    assert s3_site.post_form(UPLOAD, upload).is_redirect


def test_clients_are_served_while_postgresql_restarts(tmp_path):
    with Postgres() as postgres:
        site = Site(tmp_path, postgres.url)
        try:
            files = site.import_driver(size=MIB)
            site.add_printers("one")
            site.start().location("one")
            with clients(site, "one", [files]) as seen:
                postgres.stop()
                assert site.http.get("/healthz").status_code == 503
                url = f"{site.url}/printers/one"
                assert call(site.http, url, Operation.GET_PRINTER_ATTRIBUTES).code == Status.OK
                before = len(seen)
                wait_for(lambda: len(seen) > before + 20)
                postgres.start()
                site.run("add_printer", "two", "--driver", packages.MODEL, "--device-uri", NOWHERE)
                assert site.opened("two").files == files
            # What was served meanwhile is logged afterwards.
            count = "Selection.objects.filter(printer_name='one', outcome='served').count()"
            assert wait_for(lambda: site.ask(count) == len(seen) + 1)
        finally:
            site.stop()


@pytest.mark.postgresql
def test_sigterm_lets_downloads_and_jobs_finish(site, device):
    files = site.import_driver(size=30 * MIB)
    site.add_printers({"name": "one", "device_uri": device.uri})
    location, stopped = site.start().location("one"), threading.Event()

    def document():
        yield bytes(3 * MIB)
        stopped.wait()
        yield b"after"

    with site.http.stream("GET", location) as download, ThreadPoolExecutor() as pool:
        job = pool.submit(
            call, site.http, f"{site.url}/printers/one", Operation.PRINT_JOB, document()
        )
        try:
            wait_for(lambda: [p for p in site.data.glob("tmp/job-*") if p.stat().st_size > 1e5])
            site.process.terminate()
            wait_for(lambda: not is_listening(site.port))
        finally:
            stopped.set()
        assert packages.Opened(download.read()).files == files
        assert job.result().code == Status.OK
    assert site.process.wait(30) == 0
    assert device.jobs == [Job.of([bytes(3 * MIB), b"after"])]
    assert site.ask("Job.objects.get().stage") == "printed"


def test_no_process_outlives_a_killed_server(site):
    site.start()
    children = [site.child(name) for name in ("http server", "worker", "sender", "upkeep")]
    os.kill(site.process.pid, signal.SIGKILL)
    assert wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children))


@pytest.mark.postgresql
def test_clients_download_all_through_a_publish_and_a_rollback(any_site):
    versions = [any_site.import_driver(size=MIB)]
    any_site.add_printers("one")
    any_site.start("--processes", 2).log_in()
    first = any_site.location("one")
    versions.append(any_site.import_driver(size=MIB, version="2.0"))
    with clients(any_site, "one", versions) as seen:
        wait_for(lambda: seen)
        assert set(seen) == {0}
        any_site.post_form("/admin/drivers/driver/1/publishing/", publish=2)
        wait_for(lambda: set(seen[-10:]) == {1})
        assert packages.Opened(any_site.http.get(first).content).files == versions[0]
        any_site.post_form("/admin/drivers/driver/1/publishing/", roll_back="yes")
        wait_for(lambda: set(seen[-10:]) == {0})


def test_a_deleted_printers_download_outlives_it(site):
    files = site.import_driver()
    site.add_printers("one")
    location = site.start().location("one")
    site.python("Printer.objects.all().delete()")
    wait_for(lambda: site.select("one").status_code == 500)
    assert packages.Opened(site.http.get(location).content).files == files


def test_an_object_cut_short_during_a_download_never_looks_whole(site):
    site.import_driver(size=40 * MIB)
    site.add_printers("one")
    location = site.start().location("one")
    with site.http.stream("GET", location) as download:
        os.truncate(next(site.data.glob("files/builds/*")), 30 * MIB)
        with pytest.raises(httpx.RemoteProtocolError):
            download.read()
    assert site.http.get(location).status_code == 503


def test_what_a_power_cut_leaves_short_is_built_again_at_the_next_start(site):
    files = site.import_driver(size=MIB)
    site.add_printers("one")
    location = site.start().location("one")
    site.stop()
    os.truncate(next(site.data.glob("files/webpnp/*")), 400)
    site.start()
    wait_for(lambda: site.http.get(location).status_code != 503)
    assert site.opened("one").files == files


@pytest.mark.postgresql
def test_publishing_again_and_again_in_mid_build(site):
    site.import_driver()
    site.add_printers(*(f"p{number}" for number in reversed(range(200))))
    files = site.import_driver(version="2.0")
    site.start("--workers", 2).log_in()
    for package in (2, 1) * 8 + (2,):
        assert site.post_form("/admin/drivers/driver/1/publishing/", publish=package).is_redirect
    wait_for(lambda: states(site) == {"ready"})
    assert set(site.ask("WebPnp.objects.live().values_list('driver_version', flat=True)")) == {
        "2.0"
    }
    assert wait_for(lambda: site.opened("p0").files == files)
    assert "deadlock" not in site.log
