"""Jobs among failing devices, killed servers and a locked database.

On SQLite there is one server with storage on disk. On PostgreSQL there are two, with S3.
CHAOS_JOBS and CHAOS_SEED choose another run, and `-s` shows its figures.
"""

import json
import os
import random
import signal
import sqlite3
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress

import httpx
import psutil
import psycopg
import pytest

from printers.protocol.ipp import values
from printers.protocol.ipp.codes import GroupTag, Operation, Tag, is_success
from tests.support.environment import DATABASE_URL, wait_for
from tests.support.ipp_client import call
from tests.support.site import Site
from tests.support.strict_devices import KINDS, OldIppDevice, RawDevice, can_cut_power

JOBS, SEED = int(os.environ.get("CHAOS_JOBS", 90)), int(os.environ.get("CHAOS_SEED", 1))
FAULTS = ["hang up", "busy", "drop unread", "reset early", "reset late", "lose", "stall", "refuse"]
FAULTS += ["slow", "close late", "never close", *["power cut"] * can_cut_power()]
SHORTER_WAITS = {
    "printers.jobs.attempt._CONFIRM_SECONDS": 5,
    "printers.jobs.pacing._DOUBT_PAUSES": (1, 4),
}
SWEEP = """
import asyncio
from printers.jobs import upkeep
upkeep._ORPHAN_SECONDS = 0
asyncio.run(upkeep.Sweeper().sweep())
"""
pytestmark = [pytest.mark.slow, pytest.mark.postgresql]


def make_faulty(device, chance):
    faults = [each for each in FAULTS if (each, device.scheme) != ("refuse", "socket")]
    device.plan = lambda: chance.choice(faults) if chance.random() < 0.15 else "ok"
    device.stall_seconds, device.bytes_per_second, device.marks_jobs = 1.5, 200_000, True


def send_jobs(servers, number, count):
    """Send one device's jobs in turn. Return each document, with its job or why it has none."""
    chance, sent = random.Random(f"{SEED} client {number}"), {}
    with httpx.Client(timeout=60, trust_env=False) as http:
        while sum(isinstance(each, int) for each in sent.values()) < count:
            size = chance.choice([0, 30_000, 30_000, 600_000])
            document = f"{number} {len(sent)} ".encode() + chance.randbytes(size)
            url = f"{chance.choice(servers).url}/printers/p{number}{chance.choice('ab')}"
            try:
                answer = call(http, url, Operation.PRINT_JOB, document)
                job = answer.group(GroupTag.JOB).number("job-id")
                sent[document] = job if is_success(answer.code) else "refused"
            except httpx.TransportError:
                sent[document] = "unanswered"
            time.sleep(chance.random() * 1.5)
    return sent


@contextmanager
def locked_database(site, mode=""):
    if url := site.env["WPRN_DATABASE_URL"]:
        with psycopg.connect(url) as database:
            yield database.execute(f"LOCK TABLE printers_job {mode}")
    else:
        with closing(sqlite3.connect(site.data / "wprn.sqlite3", timeout=30)) as database:
            yield database.execute("BEGIN IMMEDIATE")


def make_trouble(servers, devices, is_over):
    chance, done = random.Random(f"{SEED} trouble"), Counter()
    kinds = ["device off", "sender killed", "database locked", "server killed", "web killed"]
    kinds += ["device restarted", "device jammed"]
    by_ipp = [each for each in devices if isinstance(each, OldIppDevice)]
    while not is_over.wait(1 + chance.random() * 2):
        kind, server = kinds[done.total() % len(kinds)], chance.choice(servers)
        done[kind] += 1
        if kind == "device off":
            (device := chance.choice(devices)).is_on = False
            threading.Timer(3, setattr, [device, "is_on", True]).start()
        elif (
            kind == "device restarted"
        ):  # It counts from 1 again, and others' jobs get our numbers.
            chance.choice(by_ipp).restart(strangers=200)
        elif kind == "device jammed":
            (device := chance.choice(by_ipp)).described = {"printer-state": values(Tag.ENUM, 5)}
            threading.Timer(3, setattr, [device, "described", {}]).start()
        elif kind == "database locked":
            with locked_database(server):
                time.sleep(2)
        elif kind == "server killed":
            server.stop()
            server.start(healthy=False)
        else:
            with suppress(psutil.NoSuchProcess):
                name = "sender" if kind == "sender killed" else "http server"
                server.child(name).send_signal(signal.SIGKILL)
        if done.total() % len(kinds) == 0:
            is_over.wait(20)  # A killed sender's devices are taken over after ten seconds.
    return done


def test_every_accepted_job_prints_once_or_is_visibly_not_printed(site, bucket, tmp_path):
    with ExitStack() as stack:
        devices = [
            stack.enter_context(kind(refuses_while_printing=refuses, printing_seconds=0.05))
            for kind in KINDS
            for refuses in (False, True)
        ]
        servers = [site]
        if DATABASE_URL:
            site.env |= bucket.env | {"WPRN_SECRET_KEY": "one for both servers"}
            servers.append(other := Site(tmp_path / "other"))
            other.env = site.env | {"WPRN_DATA_DIR": str(other.data)}
            stack.callback(other.stop)
        site.import_driver()
        for number, device in enumerate(devices):
            make_faulty(device, random.Random(f"{SEED} device {number}"))
            site.add_printers(*({"name": f"p{number}{n}", "device_uri": device.uri} for n in "ab"))
        for server in servers:
            server.constants = SHORTER_WAITS
            server.start()

        is_over, share = threading.Event(), -(-JOBS // len(devices))
        with ThreadPoolExecutor(len(devices) + 1) as pool:
            trouble = pool.submit(make_trouble, servers, devices, is_over)
            try:
                sent = list(pool.map(lambda n: send_jobs(servers, n, share), range(len(devices))))
            finally:
                is_over.set()
        wait_for(
            lambda: time.sleep(1) or not site.ask("Job.objects.unfinished().count()"), 60 + JOBS
        )

    listed = {job["id"]: job for job in json.loads(site.run("list_jobs", "--json").stdout)}
    outcomes = Counter()
    for device, documents in zip(devices, sent, strict=True):
        # This one comparison rules out parts, copies, strangers and any change of order.
        order = [each for each in documents if each in device.printed]
        assert [each[:8] for each in device.printed] == [each[:8] for each in order]
        assert (device.printed == order, device.overlaps) == (True, 0)
        for document, job in documents.items():
            state, is_printed = listed.get(job, {"state": job})["state"], document in device.printed
            outcomes[state, "on paper" if is_printed else "not on paper"] += 1
            assert state in ("in_doubt", "unanswered") or is_printed == (state == "printed"), job
            assert state not in ("in_doubt", "failed") or listed[job]["can_be_reprinted"]
    print(dict(sorted(outcomes.items())), dict(trouble.result()))
    assert outcomes["printed", "on paper"] > JOBS / 2

    for server in servers:
        server.stop()
        assert "Traceback" not in server.log
    if undecided := [number for number, job in listed.items() if job["can_be_reprinted"]]:
        site.run("dismiss_job", *undecided)
    site.python(SWEEP)
    left = [*site.data.glob("files/jobs/*"), *(k for k in bucket.stored() if k.startswith("jobs/"))]
    assert left == []


def test_a_locked_database_loses_no_outcome_and_holds_up_no_reader(site):
    with RawDevice("stall") as device, ThreadPoolExecutor() as pool:
        site.import_driver()
        site.add_printers({"name": "one", "device_uri": device.uri})
        token = site.ask("AgentKey.current().for_agent['Token']")
        url = f"{site.start().url}/printers/one"
        call(site.http, url, Operation.PRINT_JOB, b"first")
        wait_for(lambda: site.ask("Job.objects.get().stage") == "sending")
        with locked_database(site, "IN EXCLUSIVE MODE"):  # Like SQLite's lock, it lets readers in.
            device.released.set()
            writes = [pool.submit(call, site.http, url, 2, b"later") for _ in range(4)]
            for _ in range(20):
                time.sleep(0.25)
                assert call(site.http, url, Operation.GET_JOBS).code == 0
                access = {"Authorization": f"Bearer {token}"}
                assert site.http.post(
                    "/agent/check-in", json={"Name": "a"}, headers=access
                ).is_success
            assert not any(each.done() for each in writes)
        assert [each.result().code for each in writes] == [0] * 4
        wait_for(lambda: site.run("list_jobs").stdout.count("Printed") == 5)
    assert device.printed == [b"first", *[b"later"] * 4]
