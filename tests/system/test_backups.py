"""Backups and restores, by our commands and by the database's own tools."""

import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from printers.persistence import sqlite_file
from tests.support import stored
from tests.support.devices import Job
from tests.support.environment import DATABASE_URL, wait_for
from tests.support.site import SERVERS
from tests.support.stored import print_job, stages, stop_cleanly, wait_until_printed

pytestmark = [pytest.mark.slow, pytest.mark.postgresql]
NAMES = "sorted(Printer.objects.values_list('name', flat=True))"
KILLED_AT = (
    "import os, sys, pytest, django; os.environ['DJANGO_SETTINGS_MODULE'] = 'wprn_site.settings'; "
    "django.setup(); pytest.MonkeyPatch().setattr('{}', lambda *a, **k: os.kill(os.getpid(), 9)); "
    "from wprn_site import cli; cli.main()"
)


@pytest.fixture
def set_up(socket_device):
    def set_up(site):
        site.files = site.import_driver()
        site.add_printers({"name": "one", "device_uri": socket_device.uri})
        return site

    return set_up


def back_up(site, way):
    if way == "wprn":
        site.run("backup", "backup")
    else:
        stored.dump(site, site.folder / "database")
        site.run("copy_originals", "--to", "backup")


def restore(site, way):
    if way == "wprn":
        site.run("restore", "backup")
    else:
        stored.load(site, site.folder / "database")
        site.run("copy_originals", "--from", "backup")
        site.run("build_webpnp")


def assert_whole(site):
    if not DATABASE_URL:
        with closing(sqlite3.connect(site.data / "wprn.sqlite3")) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.parametrize("way", ["wprn", "tools"])
@pytest.mark.parametrize("end", ["stop", "crash", "lost machine"])
def test_a_restore_serves_drivers_and_gives_no_number_twice(any_site, set_up, way, end):
    site = set_up(any_site).start()
    download = site.fetch("one")
    assert print_job(site) == 1
    wait_until_printed(site)
    back_up(site, way)
    site.add_printers("later")
    last = max(print_job(site) for _ in range(5))
    stop_cleanly(site) if end == "stop" else site.stop()
    if end == "lost machine":
        stored.lose_machine(site)

    restore(site, way)
    assert_whole(site)
    assert (site.ask(NAMES), stages(site)) == (["one"], {1: "printed"})
    assert site.start("--workers", 0).fetch("one") == download
    assert last < print_job(site) < (last + 2 if end == "stop" else 12_000)
    site.add_printers("two")


@pytest.mark.parametrize("way", ["wprn", "tools"])
@pytest.mark.parametrize("end", ["stop", "crash"])
def test_a_restored_job_is_sent_only_if_it_is_known_to_be_unsent(
    site, set_up, socket_device, ipp_device, way, end
):
    set_up(site).add_printers(
        {"name": "jammed", "device_uri": ipp_device.uri},
        {"name": "held", "device_uri": socket_device.uri},
    )
    for name in ("one", "jammed", "held"):
        site.run("hold_jobs", name)
    site.start()
    printed, begun, held = (print_job(site, n.encode(), n) for n in ("one", "jammed", "held"))
    back_up(site, way)
    # This document stays in storage, although the device may have it.
    site.python(f"Job.objects.filter(pk={begun}).update(stage='in_doubt')")
    site.run("hold_jobs", "one", "--release")
    wait_for(lambda: stages(site)[printed] == "printed" and len([*site.data.glob("*/jobs/*")]) == 2)
    stop_cleanly(site) if end == "stop" else site.stop()

    restore(site, way)
    # Only the database that has crashed knows what it had sent, and `cp` has overwritten it.
    is_known = (way, end) != ("tools", "crash")
    assert stages(site) == {
        printed: "in_doubt",
        begun: "in_doubt",
        held: "waiting" if is_known else "in_doubt",
    }
    assert site.run("reprint_job", printed, check=False).returncode == 1
    if not is_known:
        site.run("reprint_job", held)
    for name in ("one", "jammed", "held"):
        site.run("hold_jobs", name, "--release")
    wait_until_printed(site.start())
    assert (socket_device.jobs, ipp_device.begun) == ([Job.of([b"one"]), Job.of([b"held"])], 0)


def test_waiting_jobs_are_in_doubt_on_a_new_machine(site, set_up):
    set_up(site).run("hold_jobs", "one")
    number = print_job(site.start())
    site.run("backup", "backup")
    site.stop()
    stored.lose_machine(site)
    assert "May not have printed" in site.run("restore", "backup").stderr
    assert stages(site) == {number: "in_doubt"}


def test_a_restore_names_the_jobs_that_it_drops_and_frees_the_devices(site, set_up):
    set_up(site).run("hold_jobs", "one")
    kept = print_job(site.start())
    wait_for(lambda: site.ask("Sender.objects.count()"))
    site.run("backup", "backup")
    later = print_job(site)
    stop_cleanly(site)
    said = site.run("restore", "backup").stdout
    assert (f"Job {kept} of" in said, f"Job {later} of" in said) == (False, True)
    assert site.ask("Sender.objects.count()") == 0


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
@pytest.mark.parametrize("command", ["backup", "restore"])
def test_root_writes_nothing_into_another_users_data(site, set_up, command):
    set_up(site).run("backup", "backup")
    for path in site.data.rglob("*"):
        os.chown(path, 4242, -1)
    assert "sudo -u '#4242'" in site.run(command, "backup", check=False).stderr
    assert {path.stat().st_uid for path in site.data.rglob("*")} == {4242}


def test_a_backup_under_load_is_private_and_consistent(site, set_up):
    set_up(site).start()
    numbers = []

    def keep_printing():
        while not (site.folder / "backup").exists():
            numbers.append(print_job(site))

    with ThreadPoolExecutor() as pool:
        printing = pool.submit(keep_printing)
        wait_for(lambda: numbers)
        assert "1 upload to" in site.run("backup", "backup").stdout
        printing.result()
    assert (site.folder / "backup").stat().st_mode & 0o777 == 0o600
    site.stop()
    site.run("restore", "backup")
    assert sorted(found := stages(site)) == numbers[: len(found)] != []


def test_a_failed_backup_leaves_the_last_one(site, set_up):
    set_up(site).run("backup", "backup")
    before = (site.folder / "backup").read_bytes()
    assert "existing folder" in site.run("backup", "no/such", check=False).stderr
    next(site.data.glob("files/originals/*")).write_bytes(b"rot")
    assert "driver.zip" in site.run("backup", "backup", check=False).stderr
    stored.lose_machine(site)
    assert "nothing to back up" in site.run("backup", "backup", check=False).stderr
    assert (site.folder / "backup").read_bytes() == before
    assert not list(site.folder.glob(".backup*"))


def test_a_bad_backup_changes_nothing(site, set_up):
    set_up(site).run("backup", "backup")
    site.add_printers("later")
    good, bad = (site.folder / "backup").read_bytes(), site.folder / "bad"
    with zipfile.ZipFile(site.folder / "backup") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(members["manifest.json"])
    upload = next(name for name in members if name.startswith("originals/"))
    before = stored.files_in(site.data / "files")

    def refusal(content=None, replaced=(), **changes):
        if content is None:
            changed = {"manifest.json": json.dumps(manifest | changes)} | dict(replaced)
            with zipfile.ZipFile(bad, "w") as archive:
                for name, data in (members | changed).items():
                    archive.writestr(name, data)
        else:
            bad.write_bytes(content)
        done = site.run("restore", bad, check=False)
        assert done.returncode == 1
        return done.stderr

    flipped = bytearray(good)
    flipped[len(good) // 2 : len(good) // 2 + 200] = bytes(200)
    for content in (b"", good[:-100], flipped):
        assert "is damaged" in refusal(content)
    assert "is damaged" in refusal(replaced={upload: b"other"})
    outside = {"database/../outside": manifest["files"][upload]}
    assert "is damaged" in refusal(
        replaced=dict.fromkeys(outside, members[upload]), files=manifest["files"] | outside
    )
    assert "later version" in refusal(migrations=[["printers", "9999_later"]])
    assert "WPRN_DATABASE_URL" in refusal(engine="sqlite" if DATABASE_URL else "postgresql")
    assert "No such file" in site.run("restore", "absent", check=False).stderr
    assert (site.ask(NAMES), stored.files_in(site.data / "files")) == (["later", "one"], before)


@pytest.mark.parametrize("server", [*SERVERS, "no web", "db_worker"])
def test_a_restore_is_refused_while_a_server_runs(site, server):
    site.run("backup", "backup")
    site.run("add_printer", "later", "--driverless", "--device-uri", "socket://127.0.0.1:9")
    if server in SERVERS:
        site.start_under(server)
    else:
        words = ["serve", "--processes", 0] if server == "no web" else [server, "--no-reload"]
        site.process = site.spawn(*words)
        wait_for(lambda: json.loads((site.data / "files/owner.json").read_text())["running_in"])
    if DATABASE_URL:  # As on another machine.
        site.env["WPRN_DATA_DIR"] = str(site.folder / "other")
    assert "Stop WPRN on every machine" in site.run("restore", "backup", check=False).stderr
    assert site.ask(NAMES) == ["later"]


@pytest.mark.parametrize(
    ("step", "names"),
    [
        ("printers.persistence.backups._put_back", ["later", "one"]),
        ("printers.persistence.snapshots._load_table", ["later", "one"])
        if DATABASE_URL
        else ("printers.persistence.snapshots.sync_folder", ["one"]),
        ("wprn_site.management.commands.restore.call_command", ["one"]),
    ],
)
def test_a_killed_restore_leaves_the_old_site_or_the_new(site, set_up, step, names):
    set_up(site).start().run("backup", "backup")
    site.add_printers("later")
    last = print_job(site)
    site.stop()
    python = [sys.executable, "-c", KILLED_AT.format(step)]
    assert site.spawn("restore", "backup", program=python).wait() == -signal.SIGKILL
    assert site.ask(NAMES) == names
    assert_whole(site)
    assert site.start().opened("one").files == site.files
    assert print_job(site) > last
    site.stop()
    site.run("restore", "backup")
    assert not list(site.data.rglob(".wprn-restore-*"))


def test_a_restore_replaces_a_trial_site_but_not_a_neighbour(site, set_up, new_site):
    set_up(site).run("backup", "backup")
    with new_site() as other:
        other.import_driver(version="2.0")
        other.run("backup", "own")
        other.add_printers("trial")
        refused = other.run("restore", site.folder / "backup", check=False)
        assert ("has 1 printer." in refused.stderr, other.ask(NAMES)) == (True, ["trial"])
        other.run("restore", "--replace-other-site", site.folder / "backup")
        assert other.start().opened("one").files == site.files
    stored.lose_database(site)
    before = stored.files_in(site.data / "files")
    assert "another installation" in site.run("restore", other.folder / "own", check=False).stderr
    assert stored.files_in(site.data / "files") == before
    (site.data / "files/owner.json").unlink()
    assert "another installation" in site.run("restore", other.folder / "own", check=False).stderr
    site.run("restore", "backup")


@pytest.mark.skipif(bool(DATABASE_URL), reason="is about SQLite's file")
def test_a_damaged_database_is_refused_and_can_be_restored(site, set_up):
    set_up(site).run("backup", "backup")
    (site.data / "wprn.sqlite3").write_bytes(
        stored.dump(site, site.folder / "a").read_bytes()[:9000]
    )
    assert "is damaged. Restore a backup" in site.run("build_webpnp", check=False).stderr
    site.run("restore", "backup")
    assert site.ask(NAMES) == ["one"]


@pytest.mark.skipif(bool(DATABASE_URL), reason="copies SQLite's file")
@pytest.mark.parametrize("copied", ["file", "file after a crash", "folder"])
def test_a_copy_of_a_stopped_site_gives_no_number_twice(site, set_up, copied):
    print_job(set_up(site).start())
    stop_cleanly(site)
    shutil.copytree(site.data, site.folder / "copy")
    site.add_printers("later")
    last = print_job(site.start())
    site.stop() if "crash" in copied else stop_cleanly(site)
    wait_for(lambda: not sqlite_file.is_open_elsewhere(site.data / "wprn.sqlite3"))
    if copied == "folder":
        shutil.copytree(site.folder / "copy", site.data, dirs_exist_ok=True)
    else:
        shutil.copy(site.folder / "copy/wprn.sqlite3", site.data)
    assert print_job(site.start()) > last
    assert (site.ask(NAMES), len(stages(site))) == (["one"], 2)


def test_numbers_go_on_after_a_stop_and_count_the_jobs_of_commands(site, set_up, socket_device):
    assert print_job(set_up(site).start()) == 1
    stop_cleanly(site)
    site.add_printers({"name": "one", "device_uri": socket_device.uri, "language": "postscript"})
    stored.dump(site, site.folder / "database")
    site.run("print_test_page", "one")
    assert max(stages(site)) == 2
    stored.load(site, site.folder / "database")
    assert print_job(site.start()) == 3


def test_the_reserve_keeps_ahead_of_a_flood_of_jobs(site, set_up):
    set_up(site).constants["printers.persistence.job_numbers.RESERVE"] = 10
    mark = site.start().data / "files/owner.json"
    last = max(print_job(site) for _ in range(30))
    wait_for(lambda: json.loads(mark.read_text())["last_job"] > last, seconds=5)


@pytest.mark.skipif(bool(DATABASE_URL), reason="copies SQLite's file")
def test_a_copy_over_a_database_that_is_open_is_refused(site):
    backup = stored.dump(site, site.folder / "database")
    with closing(sqlite3.connect(site.data / "wprn.sqlite3")) as open_elsewhere:
        open_elsewhere.execute("SELECT * FROM printers_job")
        subprocess.run(["cp", backup, site.data / "wprn.sqlite3"], check=True)
        assert "was replaced while" in site.run("build_webpnp", check=False).stderr
