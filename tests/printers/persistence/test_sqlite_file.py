import random
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from django.core.exceptions import ImproperlyConfigured

from printers.persistence import sqlite_file
from tests.support.environment import wait_for

SECRET = b"the key of a finished job"


def connect(file):
    database = sqlite3.connect(file, isolation_level=None, timeout=30)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF; PRAGMA secure_delete = ON"
    )
    return database


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite_file, "ERASE_SECONDS", 0)
    return tmp_path / "live"


@pytest.fixture
def database(file):
    with closing(connect(file)) as database:
        database.execute(
            "CREATE TABLE printers_job (id INTEGER PRIMARY KEY, key, ticket, problem TEXT)"
        )
        yield database


def add(database, key=SECRET, ticket=b""):
    return database.execute("INSERT INTO printers_job VALUES (NULL, ?, ?, '')", [key, ticket])


def content(file):
    return b"".join(path.read_bytes() for path in file.parent.glob(f"{file.name}*"))


def crash(file):
    """Return the files as a killed process would leave them."""
    for suffix in ("", "-wal"):
        shutil.copy(f"{file}{suffix}", file.with_name(f"crashed{suffix}"))
    return file.with_name("crashed")


def keys(file):
    with closing(sqlite3.connect(file)) as database:
        return [key for (key,) in database.execute("SELECT key FROM printers_job")]


def test_a_crash_loses_no_commit(file, database):
    eraser = sqlite_file.Eraser(file)
    for count in range(1, 4):
        eraser.step()
        add(database)
        sqlite_file.recover(crashed := crash(file))
        assert keys(crashed) == [SECRET] * count


@pytest.mark.parametrize("copied_by", ["VACUUM INTO", "the backup API"])
def test_a_copy_does_not_get_the_log_of_the_file_that_it_replaces(file, database, copied_by):
    add(database, b"old")
    backup = file.with_name("backup")
    if copied_by == "VACUUM INTO":
        database.execute(f"VACUUM INTO '{backup}'")
    else:
        with closing(sqlite3.connect(backup)) as copy:
            database.backup(copy)
    sqlite_file.Eraser(file).step()
    add(database, b"new")
    sqlite_file.recover(shutil.copy(backup, crashed := crash(file)))
    assert keys(crashed) == [b"old"]


def test_a_damaged_file_is_refused_and_keeps_its_log(file, database):
    sqlite_file.Eraser(file).step()
    add(database)
    (crashed := crash(file)).write_bytes(b"rot" * 5000)
    database.execute("VACUUM")
    with pytest.raises(ImproperlyConfigured, match="is damaged"):
        sqlite_file.recover(crashed)
    assert sqlite_file.side_files(crashed)[0].stat().st_size


def test_no_key_stays_in_the_free_space_of_a_page(file, database):
    chance, waiting, finished = random.Random(1), [], []
    database.execute("BEGIN")
    for _ in range(12_000):
        key = b"KEY:" + chance.randbytes(28)
        waiting.append(add(database, key, bytes(chance.randrange(100, 300))).lastrowid)
        if len(waiting) > 20:
            finished.append(row := waiting.pop(chance.randrange(20)))
            problem = "é" * chance.randrange(200)
            database.execute("UPDATE printers_job SET problem = ? WHERE id = ?", [problem, row])
            database.execute("UPDATE printers_job SET key = '', ticket = '' WHERE id = ?", [row])
    database.execute("COMMIT").execute("PRAGMA wal_checkpoint(TRUNCATE)")
    rows = database.execute("SELECT * FROM printers_job").fetchall()
    assert content(file).count(b"KEY:") > len(waiting)
    sqlite_file.Eraser(file).step()
    assert content(file).count(b"KEY:") == len(waiting)
    assert database.execute("SELECT * FROM printers_job").fetchall() == rows


def test_the_log_is_erased_although_someone_is_always_reading_and_writing(file, database):
    add(database)
    stop = threading.Event()

    def keep_reading(delay):
        with closing(connect(file)) as own:
            stop.wait(delay)
            while not stop.is_set():
                own.executescript("BEGIN; SELECT * FROM printers_job")
                stop.wait(0.2)
                own.execute("COMMIT")

    def keep_writing():
        with closing(connect(file)) as own:
            while not stop.wait(0.01):
                add(own, b"other")

    with ThreadPoolExecutor() as pool:
        busy = [*(pool.submit(keep_reading, n / 15) for n in range(3)), pool.submit(keep_writing)]
        time.sleep(0.2)
        database.execute("UPDATE printers_job SET key = '' WHERE id = 1")
        eraser = sqlite_file.Eraser(file)
        try:
            wait_for(lambda: eraser.step() or SECRET not in content(file), seconds=20)
        finally:
            stop.set()
    assert [each.exception() for each in busy] == [None] * 4


def test_no_writer_waits_for_a_reader_that_does_not_move_on(file, database, monkeypatch, caplog):
    monkeypatch.setattr(sqlite_file, "_OVERDUE_SECONDS", 0)
    add(database)
    eraser = sqlite_file.Eraser(file)
    with closing(connect(file)) as reader:
        reader.executescript("BEGIN; SELECT * FROM printers_job")
        database.execute("UPDATE printers_job SET key = ''")
        began = time.monotonic()
        for _ in range(6):
            eraser.step()
        assert time.monotonic() - began < 3
        assert "keeps reading the database" in caplog.text
    eraser.step()
    assert SECRET not in content(file)
