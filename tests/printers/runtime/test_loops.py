"""Background loops go on after any error, skip bad rows, and say when they are stale."""

import asyncio
import threading
import time
from contextlib import contextmanager

import pytest
from asgiref.sync import async_to_sync
from django.core.management import call_command

from printers.agent.fleet import FleetCache
from printers.devices.polling import DevicePoller
from printers.models import Assignment, DeviceStatus, Printer
from printers.protocol import ipp
from printers.protocol.ipp.codes import Operation, Status
from printers.runtime import database, loops
from printers.runtime.loops import Loop, stale_loops
from printers.serving.directory import Directory
from tests.support import ipp_client
from tests.support.environment import wait_for
from wprn_site.server import maintenance

BAD_VALUES = [
    {"device_uri": "no such thing"},
    {"device_uri": "socket://"},
    {"certificate_pin": "zz"},
    {"allowed_networks": "the lab"},
]


@pytest.fixture(autouse=True)
def no_pause_after_errors(monkeypatch, files):
    monkeypatch.setattr(loops, "_SHORTEST_PAUSE_AFTER_ERROR", 0.01)
    monkeypatch.setattr(loops, "_logged_at", {})


def test_a_loop_outlives_errors_is_stale_meanwhile_and_logs_them_once(caplog):
    async def watch():
        is_broken = True

        async def step():
            if is_broken:
                raise RuntimeError("Out of order")

        running = asyncio.create_task(Loop("testing", pause=0.01, stale_after=0.2).run(step))
        await asyncio.to_thread(wait_for, lambda: stale_loops() == ["testing"])
        is_broken = False
        await asyncio.to_thread(wait_for, lambda: not stale_loops())
        running.cancel()

    asyncio.run(asyncio.wait_for(watch(), 30))
    assert caplog.text.count("Background work (testing) failed") == 1


def test_a_loop_whose_process_has_ended_is_not_stale(tmp_path):
    (tmp_path / "loops").mkdir()
    (left := tmp_path / "loops/testing.0").touch()
    assert (stale_loops(), left.exists()) == ([], False)


def test_a_blocking_loop_stands_by_for_its_lock_and_takes_it_anew_after_an_error():
    seen, is_held = [], iter([False, True, True])

    @contextmanager
    def holding():
        seen.append(held := next(is_held))
        yield held

    def step():
        seen.append("step")
        raise RuntimeError if seen.count("step") == 1 else KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        Loop("testing", pause=0).run_blocking(step, holding)
    assert seen == [False, True, "step", True, "step"]


def test_a_read_does_not_wait_behind_blocked_writes():
    unlocked = threading.Event()

    async def read_beside_writes():
        writes = [asyncio.create_task(database.write_in_database(unlocked.wait)) for _ in range(9)]
        await asyncio.sleep(0.05)
        try:
            return await asyncio.wait_for(database.in_database(time.time), 10)
        finally:
            unlocked.set()
            await asyncio.gather(*writes)

    assert asyncio.run(read_beside_writes())


def test_a_chore_that_fails_does_not_keep_the_others_from_running(db, monkeypatch):
    done = []
    monkeypatch.setattr(maintenance.reports, "tidy", lambda: 1 / 0)
    monkeypatch.setattr(maintenance.rechecks, "renew", lambda: done.append("renew"))
    with pytest.raises(ZeroDivisionError):
        maintenance.tidy()
    assert done == ["renew"]


@pytest.mark.parametrize("bad", BAD_VALUES, ids=str)
def test_a_bad_row_is_skipped_and_the_others_stay_fresh(driver, add_printer, client, caplog, bad):
    add_printer(driver, "bad")
    add_printer(driver, "good")
    directory = Directory()
    with database.on_request_thread():
        async_to_sync(directory.refresh)()
        Printer.objects.named("bad").update(**bad)
        Printer.objects.named("good").update(paused=True)
        async_to_sync(directory.refresh)()
    assert (directory.get("bad"), directory.get("good").paused) == (None, True)
    assert 'Skipped the Printer "bad"' in caplog.text
    # "Not found" would make CUPS stop its queue, and drop the job.
    body = ipp_client.request(Operation.PRINT_JOB).encode() + b"page"
    answer = client.post("/printers/bad", body, ipp.MEDIA_TYPE)
    assert ipp.decode([answer.content]).code == Status.SERVICE_UNAVAILABLE
    assert client.get("/printers/").status_code == 200


@pytest.mark.parametrize("bad", BAD_VALUES[:3], ids=str)
def test_the_pollers_show_a_bad_row_where_staff_can_correct_it(
    printer, admin_client, settings, bad
):
    settings.SNMP = True
    Printer.objects.update(**bad)
    with database.on_request_thread():
        async_to_sync(DevicePoller().keep_polling)(0)
    assert "settings are not valid" in DeviceStatus.objects.get().problem
    assert "settings are not valid" in admin_client.get("/admin/").text
    for page in ("", f"{printer.pk}/change/"):
        assert admin_client.get(f"/admin/printers/printer/{page}").status_code == 200


def test_a_bad_row_fails_no_other_build_and_stays_on_pcs(driver, add_printer):
    for name in ("bad", "good"):
        Assignment.objects.create(printer=add_printer(driver, name), kind="everyone")
    Printer.objects.named("bad").update(paper="no such paper")
    with pytest.raises(Exception, match="fail"):
        call_command("build_webpnp")
    members = FleetCache().refresh().members.values()
    assert {each.name: bool(each.installs) for each in members} == {"bad": False, "good": True}


def test_writes_that_share_a_commit_succeed_or_fail_alone(site):
    """This runs in a process of its own, because it needs real commits from several threads."""
    code = """if True:
        import asyncio
        from printers.runtime.database import commit_in_database

        def add(name, Counter=Counter):
            Counter.objects.create(name=name)
            assert name != "bad"

        async def run(asyncio=asyncio, commit=commit_in_database, add=add):
            writes = [commit(add, name) for name in ("a", "bad", "b", "a")]
            return await asyncio.gather(*writes, return_exceptions=True)

        print(sorted(type(each).__name__ for each in asyncio.run(run())))
        print(sorted(Counter.objects.values_list("name", flat=True)))
    """
    told = "['AssertionError', 'IntegrityError', 'NoneType', 'NoneType']\n['a', 'b']\n"
    assert site.python(code) == told
