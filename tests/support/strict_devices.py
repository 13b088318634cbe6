"""Devices that behave as real ones do: one connection at a time, and a choice of faults.

`plan` is asked before each job, and names what the device does with it:

    ok           prints it, and confirms
    hang up      drops the connection unread, at once
    drop unread  closes the connection after 0.3 s, without reading
    close unread does the same, but first ends its own side in good order
    reset early  reads a little, and resets
    reset late   reads all of it, prints it, and resets
    lose         reads all of it, and resets without printing
    stall        reads nothing until `released` is set, or for `stall_seconds`, and then prints
    never close  prints it, and then says nothing more
    slow         reads steadily, at `bytes_per_second`
    close late   prints it, and confirms only after `stall_seconds`, or once `released` is set
    power cut    reads nothing for `stall_seconds`, and then forgets the connection without a word
    busy         says that it is busy (LPD and IPP)
    refuse       refuses it for good (LPD and IPP)
    malformed    prints it, and answers success with a broken attribute (IPP)
"""

import io
import itertools
import math
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from uuid import uuid4

from printers.protocol import ipp
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import GroupTag, JobState, Operation, Status, Tag
from printers.protocol.ipp.requests import respond
from tests.support.environment import free_port

TCP_REPAIR = 19  # From linux/tcp.h.


class ResetError(Exception):
    pass


class _Reader(io.RawIOBase):
    bytes_per_second = math.inf

    def __init__(self, connection):
        self._connection = connection

    def readable(self):
        return True

    def readinto(self, buffer):
        count = self._connection.recv_into(buffer, min(len(buffer), 65536))
        time.sleep(count / self.bytes_per_second)
        return count


def can_cut_power():
    """Return whether this process may close a connection without telling its peer."""
    with socket.socket() as probe, suppress(PermissionError):
        probe.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)
        return True
    return False


class StrictDevice:
    """Further connections are parked in its backlog, or refused with `refuses_while_printing`."""

    scheme, path = "", ""

    def __init__(self, *modes, refuses_while_printing=False, printing_seconds=0, is_on=True):
        self.port = free_port()
        self.uri = f"{self.scheme}://127.0.0.1:{self.port}{self.path}"
        self.printed, self.offers, self.overlaps, self.source_ports = [], 0, 0, []
        self.released, self.stall_seconds = threading.Event(), None
        self.refuses_while_printing = refuses_while_printing
        self.bytes_per_second = 20_000
        self.printing_seconds = printing_seconds
        self.is_on, self._is_ended, self._listener = is_on, False, None
        self._left_open, planned = [], iter(modes)
        self.plan = lambda: next(planned, "ok")

    def __enter__(self):
        self._listen_while_on()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._is_ended = True
        self.released.set()
        self._thread.join(5)
        for connection in self._left_open:
            connection.close()

    def _listen_while_on(self):
        if self.is_on and not self._listener:
            with suppress(OSError):  # A client's own end of a connection may have the port.
                self._listener = socket.create_server(("127.0.0.1", self.port))
        elif not self.is_on:
            self._stop_listening()

    def _stop_listening(self):
        if self._listener:
            self._listener.close()
            self._listener = None

    def _serve(self):
        while not self._is_ended:
            self._listen_while_on()
            if not select.select(filter(None, [self._listener]), [], [], 0.02)[0]:
                continue
            connection, (_, source_port) = self._listener.accept()
            self.source_ports.append(source_port)
            if self.refuses_while_printing:
                self._stop_listening()
            count = len(self.printed)
            try:
                self._reader = _Reader(connection)
                with io.BufferedReader(self._reader) as stream:
                    self.handle(connection, stream)
            except (ResetError, OSError, EOFError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            if connection not in self._left_open:
                connection.close()
            time.sleep(self.printing_seconds * (len(self.printed) - count))
        self._stop_listening()

    def next_mode(self):
        self.offers += 1
        return self.plan()

    def take(self, mode, connection, read_document):
        """Do with a document what the mode says. Return whether the device goes on to confirm."""
        if mode in ("drop unread", "close unread"):
            time.sleep(0.3)
            if mode == "close unread":
                connection.shutdown(socket.SHUT_WR)
            return False
        if mode == "reset early":
            connection.recv(100)
            raise ResetError
        if mode in ("stall", "power cut"):
            self.released.wait(self.stall_seconds)
        if mode == "power cut":
            connection.setsockopt(socket.IPPROTO_TCP, TCP_REPAIR, 1)  # It then closes in silence.
            raise EOFError
        self._reader.bytes_per_second = self.bytes_per_second if mode == "slow" else math.inf
        document = read_document()
        if self._listener and self.scheme != "ipp":
            self.overlaps += len(select.select([self._listener], [], [], 0)[0])
        if document and mode not in ("lose", "refuse"):
            self.printed.append(document)
        if mode == "close late":
            self.released.wait(self.stall_seconds)
        if mode in ("reset late", "lose"):
            raise ResetError
        if mode == "never close":
            self._left_open.append(connection)
        return mode != "never close"


def read_exactly(stream, size):
    if len(data := stream.read(size)) < size:
        raise EOFError
    return data


class RawDevice(StrictDevice):
    scheme = "socket"

    def handle(self, connection, stream):
        if (mode := self.next_mode()) not in ("hang up", "busy"):
            self.take(mode, connection, stream.read)


class LpdDevice(StrictDevice):
    scheme, path = "lpd", "/queue"

    def handle(self, connection, stream):
        if (mode := self.next_mode()) == "hang up" or not stream.readline():
            return
        connection.sendall(b"\1" if mode == "busy" else b"\0")
        self.control = read_exactly(stream, self._announced(connection, stream) + 1)
        connection.sendall(b"\0")
        size = self._announced(connection, stream)
        if self.take(mode, connection, lambda: read_exactly(stream, size + 1)[:-1]):
            connection.sendall(b"\1" if mode == "refuse" else b"\0")

    def _announced(self, connection, stream):
        if not (line := stream.readline()):
            raise EOFError
        connection.sendall(b"\0")
        return int(line[1:].split()[0])


class OldIppDevice(StrictDevice):
    """It answers in HTTP/1.0, takes no chunks, and refuses a title that is not clean."""

    scheme, path = "ipp", "/ipp/print"

    def __init__(self, *modes, **options):
        super().__init__(*modes, **options)
        self.requests, self.states, self._numbers = [], {}, itertools.count(1)
        self.first_state, self.later_state = JobState.PROCESSING, JobState.COMPLETED
        self.refusal = 0x040A
        self.described = {"printer-state": values(Tag.ENUM, 3)}
        self.marks = {}  # Further attributes of each job, by its number.
        self.marks_jobs = False

    def restart(self, strangers=0):
        """Forget every job, and give the first numbers to `strangers` jobs of other people."""
        numbers = range(1, strangers + 1)
        self.marks = {each: {"job-uuid": values(Tag.URI, uuid4().urn)} for each in numbers}
        self.states = dict.fromkeys(numbers, JobState.COMPLETED)
        self._numbers = itertools.count(strangers + 1)

    def handle(self, connection, stream):
        lines = list(itertools.takewhile(bytes.strip, iter(stream.readline, b"")))
        headers = dict(line.lower().strip().split(b": ", 1) for line in lines[1:])
        if b"content-length" not in headers:
            return connection.sendall(b"HTTP/1.0 411 Length Required\r\n\r\n")
        parser, left = ipp.Parser(ipp.REQUEST_BYTES), int(headers[b"content-length"])
        while not (request := parser.feed(read_exactly(stream, 1))):
            left -= 1
        self.requests.append(request)
        if request.code == Operation.PRINT_JOB:
            answer = self._print(request, connection, lambda: read_exactly(stream, left - 1))
        else:
            answer = self._answer(request).encode()
        return answer and connection.sendall(b"HTTP/1.0 200 OK\r\n\r\n" + answer)

    def _print(self, request, connection, read_document):
        if (mode := self.next_mode()) in ("busy", "hang up"):  # It hangs up with the job unread.
            return respond(request, status=Status.BUSY).encode()
        title = request.operation_group.attributes.get("job-name", [ipp.Value(0, b"")])[0].data
        if not title.decode(errors="surrogateescape").isprintable():
            mode = "refuse"
        if not self.take(mode, connection, read_document):
            return b""
        if mode == "refuse":
            return respond(request, status=self.refusal, note="Not for me").encode()
        self.states[number := next(self._numbers)] = self.later_state
        if self.marks_jobs:
            self.marks[number] = {"job-uuid": values(Tag.URI, uuid4().urn)}
        answer = respond(request, self._job(number, self.first_state), status=mode == "malformed")
        broken = b"\x05\x34\x00\x09media-col\x4a\x03"
        return answer.encode()[:-1] + broken if mode == "malformed" else answer.encode()

    def _answer(self, request):
        if request.code == Operation.GET_PRINTER_ATTRIBUTES:
            formats = {"document-format-supported": values(Tag.MEDIA_TYPE, "application/pdf")}
            return respond(request, Group(GroupTag.PRINTER, formats | self.described))
        if not self.states.get(number := request.operation_group.number("job-id")):
            return respond(request, status=Status.NOT_FOUND)
        if request.code == Operation.CANCEL_JOB:
            self.states[number] = JobState.CANCELED
        job = self._job(number, self.states[number])
        job.attributes |= self.marks.get(number, {})
        return respond(request, job)

    def _job(self, number, state):
        attributes = {"job-id": values(Tag.INTEGER, number), "job-state": values(Tag.ENUM, state)}
        return Group(GroupTag.JOB, attributes)


KINDS = [RawDevice, LpdDevice, OldIppDevice]
