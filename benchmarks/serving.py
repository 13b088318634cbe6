import os
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import httpx

from benchmarks.common import MB, dll_driver, medians, names, new_site, say, seconds
from tests.support import ipp_client
from tests.support.devices import IppDevice, SocketDevice
from tests.support.environment import free_port, is_listening, program, wait_for
from tests.support.s3 import Bucket, moto_server
from tests.support.site import WINDOWS_11

PROCESSES = ("--processes", min(os.cpu_count(), 4))  # As `serve` has by default.


class Load(NamedTuple):
    rate: float
    throughput: float
    p99: float


def wrk(url, printers=0, connections=32, pause_ms=0):
    script = Path(__file__).with_name("load.lua")
    command = [
        program("wrk"),
        "-t1",
        f"-c{connections}",
        "-d3s",
        "-s",
        script,
        url,
        "--",
        str(printers),
    ]
    env = {"PAUSE_MS": str(pause_ms)}
    *figures, errors = subprocess.check_output(command, env=env, text=True).splitlines()[-1].split()
    assert errors == "0", f"{errors} requests failed"
    time.sleep(1.5)  # Or this server's last write to its request log would slow the next peer.
    return Load(*map(float, figures))


@contextmanager
def fleet(folder, size, **env):
    with new_site(folder, **env) as site:
        site.import_driver()
        site.add_printers(*names(size))
        site.run("build_webpnp")
        site.env["DJANGO_SETTINGS_MODULE"] = "benchmarks.bare_site"
        yield site.start(*PROCESSES)


def selection(folder):
    with (
        moto_server() as port,
        Bucket(port) as bucket,
        fleet(folder / "few", 10) as few,
        fleet(folder / "disk", 5000) as disk,
        fleet(folder / "s3", 5000, **bucket.env) as s3,
    ):
        rate, on_s3, with_few, bare = medians(
            5,
            ours=lambda: wrk(disk.url, 5000).rate,
            on_s3=lambda: wrk(s3.url, 5000).rate,
            with_few=lambda: wrk(few.url, 10).rate,
            bare=lambda: wrk(f"{disk.url}/bare").rate,
        )
        assert disk.ask("Selection.objects.count()") > 5000
    say(f"5,000 printers on disk: {rate:,.0f} a second")
    say(f"{rate / bare:.1f} times the bare view, {rate / with_few:.2f} of the rate with 10")
    say(f"on S3: {on_s3 / rate:.2f} of the rate on disk")


def propagation(folder):
    with fleet(folder / "site", 5000) as site:
        del site.env["DJANGO_SETTINGS_MODULE"]
        site.stop()
        site.start(*PROCESSES).log_in()
        # Kept-alive connections, enough to be spread over every process.
        clients = [httpx.Client(base_url=site.url, trust_env=False) for _ in range(20)]
        for client in clients:
            client.get("/healthz")

        def delay(number):
            url, fields = f"/printers/p{number}?createexe&{WINDOWS_11}", {"post": "yes"}
            pk = site.ask(f"Printer.objects.get(name='p{number}').pk")
            assert site.post_form(f"/admin/printers/printer/{pk}/delete/", **fields).is_redirect
            return seconds(wait_for, lambda: all(c.get(url).status_code == 500 for c in clients))

        say(f"an admin's change reaches every process within {max(map(delay, range(10))):.2f} s")


@contextmanager
def large_download(folder, *printers):
    with new_site(folder / "site") as site:
        site.run("import_driver", dll_driver(folder / "driver", 75))
        site.add_printers(*names(10), *printers)
        site.run("build_webpnp")
        yield site.start(*PROCESSES), site.location("p0")


def downloads(folder):
    port = free_port()
    with large_download(folder) as (site, url):
        # Storage holds a download in two parts, so nginx gets a whole copy.
        (folder / "whole.webpnp").write_bytes(site.fetch("p0"))
        (folder / "nginx.conf").write_text(
            f"{'user root;' * (os.geteuid() == 0)} daemon off; worker_processes auto; pid pid; "
            "events {} http { access_log off; sendfile on; tcp_nopush on; "
            f"server {{ listen 127.0.0.1:{port}; root {folder}; }} }}"
        )
        command = [program("nginx"), "-p", folder, "-e", "stderr", "-c", "nginx.conf"]
        with subprocess.Popen(command) as nginx:
            try:
                wait_for(lambda: is_listening(port))
                same_file = f"http://127.0.0.1:{port}/whole.webpnp"
                peer, ours = medians(
                    15,
                    nginx=lambda: wrk(same_file, connections=8).throughput,
                    ours=lambda: wrk(url, connections=8).throughput,
                )
            finally:
                nginx.terminate()
    say(f"{ours / MB:,.0f} MB/s, {ours / peer:.2f} of nginx")


@contextmanager
def slow_clients(site, url):
    """200 downloads at 64 kB/s each, and 20 jobs that their devices do not read."""
    with ExitStack() as stack:

        def connect(request):
            connection = stack.enter_context(socket.create_connection(("127.0.0.1", site.port)))
            connection.sendall(request)
            return connection

        readers = [
            connect(f"GET {urlsplit(url).path} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
            for _ in range(200)
        ]
        for name in ("ipp", "socket") * 10:
            ipp_client.call(site.http, f"{site.url}/printers/{name}", 2, bytes(10 * MB))
        stop = threading.Event()

        def read():
            while not stop.wait(0.25):
                for reader in readers:
                    assert reader.recv(16_000)

        (thread := threading.Thread(target=read)).start()
        try:
            yield
        finally:
            stop.set()
            thread.join()


def crowd(folder):
    with IppDevice() as ipp, SocketDevice() as raw:
        ipp.mode = raw.mode = "stall"
        stalled = [
            {"name": "ipp", "device_uri": ipp.uri},
            {"name": "socket", "device_uri": raw.uri},
        ]
        with large_download(folder, *stalled) as (site, url):

            def paced():
                """Below saturation, where the queue of requests would hide any other delay."""
                return wrk(site.url, 10, connections=8, pause_ms=10).p99

            def crowded():
                with slow_clients(site, url):
                    return paced()

            idle, busy = medians(5, idle=paced, busy=crowded)
            assert ipp.begun == raw.begun == 1
    say(f"selection's 99th percentile: {busy:.1f} ms, {busy / idle:.2f} of its idle {idle:.1f} ms")
