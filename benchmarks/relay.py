"""A 500 MB job, straight to a device and through the server."""

import http.client
import socket
from contextlib import closing
from functools import partial

from benchmarks.common import MB, medians, new_site, say, seconds
from printers.protocol import ipp
from printers.protocol.ipp_codes import Operation, is_success
from tests.support import ipp_client
from tests.support.devices import IppDevice, SocketDevice
from tests.support.site import peak_memory

DOCUMENT = [bytes(MB)] * 500


def print_job(port, path):
    uri = f"ipp://127.0.0.1:{port}{path}"
    head = ipp_client.request(Operation.PRINT_JOB, uri).encode()
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        # Not chunked: framing would make this client the slowest part.
        length = {"Content-Length": len(head) + sum(map(len, DOCUMENT))}
        connection.request("POST", path, iter([head, *DOCUMENT]), ipp_client.HEADERS | length)
        assert is_success(ipp.decode([connection.getresponse().read()]).code)


def raw_job(port):
    with socket.create_connection(("127.0.0.1", port)) as connection:
        for chunk in DOCUMENT:
            connection.sendall(chunk)
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)


def relay(folder):
    with IppDevice() as ipp_device, SocketDevice() as raw, new_site(folder / "site") as site:
        site.import_driver()
        site.add_printers(
            {"name": "ipp", "device_uri": ipp_device.uri}, {"name": "socket", "device_uri": raw.uri}
        )
        server = site.start().child("http server")
        before = server.memory_info().rss
        for name, straight in {
            "ipp": lambda: seconds(print_job, ipp_device.port, "/ipp/print"),
            "socket": lambda: seconds(raw_job, raw.port),
        }.items():
            direct, ours = medians(
                5, direct=straight, ours=partial(seconds, print_job, site.port, f"/printers/{name}")
            )
            say(
                f"{name}: {500 / ours:,.0f} MB/s, "
                f"{direct / ours:.2f} of the direct {500 / direct:,.0f} MB/s"
            )
        assert len({*ipp_device.jobs, *raw.jobs}) == 1
        say(f"the server grew by {(peak_memory(server) - before) / MB:.0f} MB")
