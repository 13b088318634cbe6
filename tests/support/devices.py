"""Printer devices that record what they get, and misbehave on request."""

import hashlib
import itertools
import socket
import socketserver
import struct
import time
from typing import NamedTuple

from printers.protocol import ipp
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import CARRIES_A_DOCUMENT, GroupTag, Operation, Tag
from printers.protocol.ipp.requests import respond
from tests.support.environment import wait_for
from tests.support.servers import HttpHandler, Server


class Job(NamedTuple):
    size: int
    sha256: str

    @classmethod
    def of(cls, chunks):
        size, digest = 0, hashlib.sha256()
        for chunk in chunks:
            size += len(chunk)
            digest.update(chunk)
        return cls(size, digest.hexdigest())


class Device(Server):
    """`mode` is one of: ok, busy, die, stall, slow, early (IPP), sleepy (socket)."""

    def __init__(self, handler, tls=None, port=0):
        super().__init__(handler, tls, port)
        self.mode, self.jobs, self.begun, self.broken = "ok", [], 0, 0
        self.documents = None  # If this is a list, it gets each job's bytes.

    def wait_for_jobs(self, count=1):
        wait_for(lambda: len(self.jobs) >= count)
        return self.jobs

    def take(self, connection, chunks):
        self.begun += 1
        if self.mode == "die":
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            socket.close(connection.detach())
            raise EOFError
        if self.mode == "stall":
            self.released.wait()
        if self.mode == "sleepy":
            self.released.wait()
            for _ in range(5):
                connection.sendall(b"@PJL USTATUS DEVICE\r\n")
                time.sleep(0.05)
        if self.mode == "slow":
            chunks = self._slowly(chunks)
        try:
            if self.documents is not None:
                self.documents.append(b"".join(chunks := list(chunks)))
            self.jobs.append(Job.of(chunks))
        except (OSError, EOFError, ValueError):
            self.broken += 1
            raise

    def _slowly(self, chunks):
        for chunk in chunks:
            self.released.wait(len(chunk) / 200_000)
            yield chunk


class SocketDevice(Device):
    def __init__(self, port=0):
        super().__init__(_SocketHandler, port=port)
        self.uri = f"socket://127.0.0.1:{self.port}"
        self.knocks = []  # Connections that carried no byte.


class _SocketHandler(socketserver.BaseRequestHandler):
    def handle(self):
        if not self.request.recv(1, socket.MSG_PEEK):
            self.server.knocks.append(time.monotonic())
            return
        self.server.take(self.request, self._chunks())

    def _chunks(self):
        while chunk := self.request.recv(1 << 17):
            self.server.last_byte_at = time.perf_counter()
            yield chunk


class IppDevice(Device):
    def __init__(self, tls=None, port=0):
        super().__init__(_IppHandler, tls, port)
        self.uri = f"{'ipps' if tls else 'ipp'}://127.0.0.1:{self.port}/ipp/print"
        self.requests, self.http_status, self.authorization = [], 200, None
        self.job_attributes = {}
        # Given a request and its path, it may return an HTTP status or the bytes to answer with.
        self.odd_answer = lambda request, path: None
        self.versions, self.job_id = [(1, 0), (1, 1), (2, 0)], 7
        self.attributes = {
            "printer-state": values(Tag.ENUM, 3),
            "printer-state-reasons": values(Tag.KEYWORD, "toner-low-warning"),
            "printer-make-and-model": values(Tag.TEXT, "The device's own name"),
            "printer-uri-supported": values(Tag.URI, self.uri),
            "document-format-supported": values(
                Tag.MEDIA_TYPE, "application/octet-stream", "application/pdf"
            ),
            "sides-supported": values(Tag.KEYWORD, "one-sided", "two-sided-long-edge"),
            "media-col-default": [
                ipp.Value(Tag.BEGIN_COLLECTION, b""),
                ipp.Value(Tag.END_COLLECTION, b""),
            ],
            "marker-names": values(Tag.NAME, "Black toner", "Cyan toner"),
            "marker-levels": values(Tag.INTEGER, 12, 80),
        }


class _IppHandler(HttpHandler):
    def do_POST(self):
        device, parser, chunks = self.server, ipp.Parser(ipp.REQUEST_BYTES), self.body()
        request = next(filter(None, map(parser.feed, chunks)))
        device.requests.append(request)
        if request.code in CARRIES_A_DOCUMENT:  # A poll may ask for a challenge at any moment.
            device.authorization = self.headers["Authorization"]
        self.close_connection = True
        if odd := device.odd_answer(request, self.path):
            return self.answer(*(odd, b"") if isinstance(odd, int) else (200, odd))
        group = Group(
            GroupTag.JOB,
            {
                "job-id": values(Tag.INTEGER, device.job_id),
                "job-name": values(Tag.NAME, "Salaries"),
                "job-originating-user-name": values(Tag.NAME, "owner"),
                "job-uri": values(Tag.URI, f"{device.uri}/7"),
                "job-printer-uri": values(Tag.URI, device.uri),
                "job-state": values(Tag.ENUM, 9),
                "job-state-reasons": values(Tag.KEYWORD, "none"),
                **device.job_attributes,
            },
        )
        status = 0
        if request.version not in device.versions:
            status = 0x0503
            Job.of(chunks)
        elif request.code == Operation.GET_PRINTER_ATTRIBUTES:
            group = Group(GroupTag.PRINTER, device.attributes)
        elif device.mode == "busy" or device.http_status != 200:
            status = 0x0507
            Job.of(chunks)
        answer = respond(request, group, status=status).encode()
        headers = {"Content-Type": ipp.MEDIA_TYPE, "Location": "/x"}
        if is_early := device.mode == "early":
            self.answer(200, answer, headers)
        if request.code in CARRIES_A_DOCUMENT and not status:
            device.take(self.connection, itertools.chain([parser.rest], chunks))
        if not is_early:
            self.answer(device.http_status, answer, headers)
