"""A round of polls over 5,000 devices with SNMP, of which a fifth are off."""

import multiprocessing
import resource
import selectors
import socket
import sqlite3
import time
from contextlib import ExitStack, closing

from benchmarks.common import medians, names, new_site, say
from benchmarks.serving import PROCESSES, wrk
from tests.support import snmp
from tests.support.environment import wait_for

DEVICES, ANSWERING = 5000, 4000


def request_id(message):
    """Where it lies: after a sequence's head, the version, the community and the PDU's head."""
    at = 0
    for is_skipped in (False, True, True, False):
        size, at = message[at + 1], at + 2
        at += (size & 0x7F if size & 0x80 else 0) + size * is_skipped
    return slice(at + 2, at + 2 + message[at + 1])


def answer_as(port, devices):
    """snmpsim would need both cores for this many. So it is asked once, and then repeated."""
    known, watcher = {}, selectors.DefaultSelector()
    for device in devices:
        watcher.register(device, selectors.EVENT_READ)
    with socket.socket(type=socket.SOCK_DGRAM) as simulator:
        simulator.connect(("127.0.0.1", port))
        while True:
            for key, _ in watcher.select():
                request, client = key.fileobj.recvfrom(2048)
                own = request_id(request)
                if (question := request[: own.start] + request[own.stop :]) not in known:
                    simulator.send(request)
                    known[question] = bytearray(simulator.recv(65536))
                answer = known[question]
                answer[request_id(answer)] = request[own]
                key.fileobj.sendto(answer, client)


def one_round(folder):
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    with ExitStack() as stack:
        port = stack.enter_context(snmp.snmpsim(public=snmp.recording()))
        devices = [
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(DEVICES)
        ]
        for device in devices:
            device.bind(("127.0.0.1", 0))
        answering = [device for number, device in enumerate(devices) if number % 5]
        agents = multiprocessing.Process(target=answer_as, args=[port, answering], daemon=True)
        agents.start()
        stack.callback(agents.kill)
        site = stack.enter_context(new_site(folder / "site", WPRN_DATABASE_URL=""))
        site.import_driver()
        ports = (str(device.getsockname()[1]) for device in devices)
        # A port with a full backlog drops connections, as a device that is off does.
        off = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        stack.enter_context(socket.create_connection(off.getsockname()))
        uri = f"socket://127.0.0.1:{off.getsockname()[1]}"
        site.add_printers(
            *({"name": n, "snmp_port": next(ports), "device_uri": uri} for n in names(DEVICES))
        )
        site.run("build_webpnp")
        database = stack.enter_context(closing(sqlite3.connect(site.data / "wprn.sqlite3")))

        def states():
            counting = "SELECT state, count(*) FROM printers_devicestatus GROUP BY state"
            return dict(database.execute(counting))

        def paced():
            return medians(5, p99=lambda: wrk(site.url, DEVICES, connections=8, pause_ms=10).p99)[0]

        site.start(*PROCESSES)
        time.sleep(10)  # The clean-up at the start is no part of being idle.
        idle = paced()
        site.stop()
        site.env["WPRN_SNMP"] = "true"
        site.start(*PROCESSES)
        start, expected = time.monotonic(), {"ready": ANSWERING, "off": DEVICES - ANSWERING}
        wait_for(lambda: states() == expected or time.sleep(0.5), 300)
        took = time.monotonic() - start
        time.sleep(max(start + 62 - time.monotonic(), 0))  # The second round has then begun.
        busy = paced()
    say(f"the last of {DEVICES:,} states is stored after {took:.0f} s")
    say(f"selection's 99th percentile: {busy:.1f} ms, {busy / idle:.2f} of its idle {idle:.1f} ms")
