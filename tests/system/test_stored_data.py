"""Whose the storage is, who may read the data folder, and what a finished job leaves in it."""

import os
import shutil
import sqlite3
import sys
from contextlib import closing

import pytest

from tests.support import stored
from tests.support.devices import Job
from tests.support.environment import DATABASE_URL, is_listening, wait_for
from tests.support.site import SERVERS, Site
from tests.support.stored import print_job, stages, stop_cleanly, wait_until_printed

pytestmark = pytest.mark.slow
sqlite_only = pytest.mark.skipif(bool(DATABASE_URL), reason="is about SQLite's file")
TITLE = "Salaries of the board"


@pytest.fixture
def holding(site, socket_device):
    site.import_driver()
    site.add_printers({"name": "one", "device_uri": socket_device.uri})
    site.run("hold_jobs", "one")
    return site


def share_storage(site, other):
    (other.data / "files").symlink_to(site.data / "files")


@pytest.mark.postgresql
@pytest.mark.parametrize("is_marked", [True, False])
def test_another_installation_is_refused_and_changes_nothing(
    holding, new_site, socket_device, is_marked
):
    print_job(holding.start(), b"waiting")
    stop_cleanly(holding)
    if not is_marked:  # As an earlier release has left it.
        (holding.data / "files/owner.json").unlink()
    before = stored.files_in(holding.data / "files")
    with new_site() as other:
        share_storage(holding, other)
        for command in (
            ["serve", "--port", other.port],
            ["serve", "--processes", 0],
            ["runserver", other.port, "--noreload"],
            ["db_worker"],
            ["build_webpnp"],
            ["verify_storage"],
            ["import_driver", holding.folder / "driver.zip"],
            ["copy_originals", "--from", "anywhere"],
        ):
            done = other.run(*command, check=False)
            assert (done.returncode, "another installation" in done.stderr) == (1, True), command
            assert "WPRN_DATABASE_URL" in done.stderr
        options = ["--bind", f"127.0.0.1:{other.port}", "--no-control-socket"]
        gunicorn = [sys.executable, "-m", "gunicorn"]
        other.process = other.spawn("wprn_site.wsgi", *options, program=gunicorn)
        assert other.process.wait(60) != 0
        assert "another installation" in other.log
    assert stored.files_in(holding.data / "files") == before
    holding.run("hold_jobs", "one", "--release")
    holding.start()
    assert socket_device.wait_for_jobs() == [Job.of([b"waiting"])]


@pytest.mark.postgresql
def test_a_copy_of_the_database_is_refused_while_the_original_runs(s3_site, bucket, new_site):
    s3_site.constants["printers.persistence.custody.RENEW_SECONDS"] = 1
    s3_site.import_driver()
    s3_site.start()
    with new_site() as copy:
        copy.env |= bucket.env
        assert "another installation" in copy.run("build_webpnp", check=False).stderr
        stored.load(copy, stored.dump(s3_site, copy.folder / "database"))
        s3_site.run("backup", copy.folder / "backup")
        for command in (["serve", "--port", copy.port], ["restore", "backup"]):
            assert "another copy of this database" in copy.run(*command, check=False).stderr
        stop_cleanly(s3_site)
        copy.start()
        assert "copy of this database" in s3_site.run("build_webpnp", check=False).stderr


def test_a_server_that_starts_while_s3_is_down_ends_if_the_bucket_is_another_one(
    s3_site, bucket, new_site
):
    s3_site.import_driver()
    before = bucket.stored()
    bucket.fault = lambda kind, path: 403
    with new_site() as other:
        other.env |= bucket.env
        other.start(healthy=False)
        assert other.http.get("/printers/").status_code == 200
        bucket.fault = lambda kind, path: None
        assert other.process.wait(60) == 1
        assert "another installation" in other.log
    assert bucket.stored() == before


def test_a_command_with_the_wrong_storage_does_no_harm(s3_site, socket_device):
    s3_site.import_driver()
    s3_site.add_printers({"name": "one", "device_uri": socket_device.uri})
    s3_site.run("hold_jobs", "one")
    number = print_job(s3_site.start())
    stop_cleanly(s3_site)
    bucket = s3_site.env.pop("WPRN_S3_BUCKET")
    for _ in range(2):
        s3_site.run("verify_storage", "--check", check=False)
    s3_site.env["WPRN_S3_BUCKET"] = bucket
    assert stages(s3_site.start()) == {number: "waiting"}


def in_database_files(site, secrets):
    content = b"".join(path.read_bytes() for path in site.data.glob("wprn.sqlite3*"))
    return [secret for secret in secrets if secret in content]


def print_secret_job(site):
    """Return what the database holds of the job while it waits. The ticket has any PIN."""
    print_job(site, job_name=TITLE)
    with closing(sqlite3.connect(site.data / "wprn.sqlite3")) as database:
        secrets = database.execute("SELECT document_key, ticket FROM printers_job").fetchone()
    site.run("hold_jobs", "one", "--release")
    wait_until_printed(site)
    assert all(len(each) >= 32 for each in secrets)
    return [*secrets, TITLE.encode()]


@sqlite_only
@pytest.mark.parametrize("server", SERVERS)
def test_a_clean_stop_leaves_one_file_without_finished_jobs_secrets(holding, server):
    secrets = print_secret_job(holding.start_under(server))
    holding.http.get("/printers/")
    stop_cleanly(holding)
    assert [path.name for path in holding.data.glob("wprn.sqlite3*")] == ["wprn.sqlite3"]
    assert in_database_files(holding, secrets) == []
    assert print_job(holding.start_under(server)) == 2


@sqlite_only
@pytest.mark.parametrize("server", ["serve", "gunicorn"])
def test_a_running_server_erases_a_finished_job(holding, server):
    holding.constants["printers.persistence.sqlite_file.ERASE_SECONDS"] = 2
    secrets = print_secret_job(holding.start_under(server))
    assert wait_for(lambda: not in_database_files(holding, secrets), seconds=45)


def open_to_others(folder):
    paths = [folder, *folder.rglob("*")]
    return [path for path in paths if path.exists() and path.stat().st_mode & 0o077]


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def test_our_files_are_private_and_exports_are_not(tmp_path, usual_umask):
    site = Site(tmp_path)
    site.data.mkdir(0o755)
    site.import_driver()
    site.add_printers("one")
    site.run("build_webpnp")
    site.run("export_printers", "printers.csv")
    assert open_to_others(site.data) == []
    try:
        site.start().log_in()
        print_job(site)
        assert open_to_others(site.data) == []
    finally:
        site.stop()

    for path in [site.data, *site.data.rglob("*")]:  # As an earlier release has left them.
        path.chmod(0o755 if path.is_dir() else 0o644)
    site.run("list_jobs")
    assert open_to_others(site.data) == []

    site.run("export_printers", "export.csv")
    assert (tmp_path / "export.csv").stat().st_mode & 0o044 == 0o044
    site.python("from printers.serving import proxies; proxies._folder().mkdir(0o700)")
    site.run("collectstatic", "--no-input")
    site.run("list_jobs")
    assert site.data.stat().st_mode & 0o777 == 0o711
    assert (site.data / "static/printers/portal.css").stat().st_mode & 0o004
    shutil.rmtree(site.data / "static")
    assert open_to_others(site.data) == [site.data]


def test_a_folder_that_others_use_keeps_its_mode(site):
    site.data.chmod(0o755)
    (site.data / "theirs").mkdir()
    (site.data / "theirs").chmod(0o755)
    (site.data / "wprn.sqlite3").touch()
    (site.data / "wprn.sqlite3").chmod(0o644)
    site.run("list_jobs")
    assert open_to_others(site.data) == [site.data, site.data / "theirs"]


@sqlite_only
@pytest.mark.parametrize("server", ["several gunicorn workers", "runserver's reloader"])
def test_the_last_process_to_stop_leaves_one_file(holding, server):
    address = f"127.0.0.1:{holding.port}"
    if "gunicorn" in server:
        options = ["--bind", address, "--workers", 3, "--threads", 4, "--no-control-socket"]
        gunicorn = [sys.executable, "-m", "gunicorn"]
        holding.process = holding.spawn("wprn_site.wsgi", *options, program=gunicorn)
        wait_for(lambda: len(list(holding.data.glob("loops/marking*"))) == 3)
    else:
        holding.process = holding.spawn("runserver", address)
    wait_for(lambda: is_listening(holding.port))
    assert print_job(holding) == 1
    stop_cleanly(holding)
    assert [path.name for path in holding.data.glob("wprn.sqlite3*")] == ["wprn.sqlite3"]
    assert print_job(holding.start()) == 2
