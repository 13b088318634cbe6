"""Simulated IPP devices on loopback for `serve --demo`. They throw every job away."""

import itertools
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from printers.protocol import ipp
from printers.protocol.ipp import Group, values
from printers.protocol.ipp.codes import (
    STARTS_A_JOB,
    GroupTag,
    JobState,
    Operation,
    PrinterState,
    Tag,
)
from printers.protocol.ipp.requests import respond

_COLOURS = {"Black toner": 64, "Cyan toner": 81, "Magenta toner": 7, "Yellow toner": 45}
# For each device's path: the IPP reason that the device reports, and its supplies.
KINDS = {
    "/mono": ("none", {"Black toner": 72, "Drum": 90}),
    "/colour": ("toner-low-warning", _COLOURS),
    "/jammed": ("media-jam-error", {"Black toner": 38}),
}
_job_numbers = itertools.count(1)


def listen() -> ThreadingHTTPServer:
    return ThreadingHTTPServer(("127.0.0.1", 0), _Device)


class _Device(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        body = self._body()
        request = ipp.decode(body)
        for _ in body:  # Read the document, and throw it away.
            pass
        groups = []
        if request.code == Operation.GET_PRINTER_ATTRIBUTES:
            groups.append(self._description())
        elif request.code in STARTS_A_JOB or request.code == Operation.GET_JOB_ATTRIBUTES:
            number = request.operation_group.number("job-id") or next(_job_numbers)
            job = {
                "job-id": values(Tag.INTEGER, number),
                "job-state": values(Tag.ENUM, JobState.COMPLETED),
            }
            groups.append(Group(GroupTag.JOB, job))
        self.send_response(200)
        self.send_header("Content-Type", ipp.MEDIA_TYPE)
        self.end_headers()
        self.wfile.write(respond(request, *groups).encode())

    def _description(self) -> Group:
        reason, supplies = KINDS.get(self.path, KINDS["/mono"])
        state = PrinterState.STOPPED if reason.endswith("error") else PrinterState.IDLE
        attributes = {
            "printer-state": values(Tag.ENUM, state),
            "printer-state-reasons": values(Tag.KEYWORD, reason),
            "document-format-supported": values(Tag.MEDIA_TYPE, "application/postscript"),
            "marker-names": values(Tag.NAME, *supplies),
            "marker-levels": values(Tag.INTEGER, *supplies.values()),
        }
        return Group(GroupTag.PRINTER, attributes)

    def _body(self) -> Iterator[bytes]:
        if length := int(self.headers.get("Content-Length", 0)):
            while length and (chunk := self.rfile.read(min(length, 65536))):
                length -= len(chunk)
                yield chunk
            return
        while size := int(self.rfile.readline(), 16):
            yield self.rfile.read(size + 2)[:-2]
        self.rfile.readline()

    def log_message(self, *arguments: Any) -> None:
        pass
