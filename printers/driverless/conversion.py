"""Hands one document to the converter in its sandbox, and passes on what comes out."""

import fcntl
import json
import logging
import os
import pickle
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing, suppress
from typing import Self

from printers.driverless import sandbox
from printers.driverless.order import ConversionError, Converted, Order, unreadable
from printers.protocol.documents.formats import NAMES
from printers.protocol.ipp import clipped

logger = logging.getLogger(__name__)

SILENT_SECONDS = 600  # How long the converter may go without any output.
LONGEST_SECONDS = 3600
PARTS = min(os.cpu_count() or 1, 4)  # How many cores may render one document.
_CHUNK_BYTES = 1024**2
_LOOK_SECONDS = 0.2
_MESSAGE_BYTES = 16 * 1024
_REASONS = ("document-format-error", "document-password-error")
_PROGRAM = "from printers.driverless.converter.program import main; main(*map(int, sys.argv[1:]))"

# Takes a piece of output, and the number of the part to whose end that piece belongs.
Sink = Callable[[int, bytes], None]


class DoubtfulError(ConversionError):
    """A renderer may have left something out, so its output must not be printed."""


class _Converter:
    """A converter that has been started, and waits for its one document."""

    def __init__(self, command: list[str]) -> None:
        self.command = command
        with ExitStack() as ours, ExitStack() as theirs:
            self._document = ours.enter_context(os.fdopen(os.memfd_create("document"), "wb"))
            self._parts, passed = [], [self._document.fileno()]
            for _ in range(PARTS):
                reading, writing = os.pipe()
                ours.callback(os.close, reading)
                theirs.callback(os.close, writing)
                with suppress(PermissionError):  # This user has many pipes already.
                    fcntl.fcntl(reading, fcntl.F_SETPIPE_SZ, _CHUNK_BYTES)
                self._parts.append(reading)
                passed.append(writing)
            self._process = subprocess.Popen(
                [*command, *map(str, passed)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                pass_fds=passed,
                env=sandbox.ENVIRONMENT,
                process_group=0,
            )
            ours.enter_context(self._process)
            ours.callback(self._kill)
            self.close = ours.pop_all().close

    @classmethod
    def take(cls) -> Self:
        """Return the spare converter if it is still of use, or else a new one."""
        command = sandbox.python_command(_PROGRAM)
        with suppress(IndexError):
            spare = _spare.pop()
            if spare.command == command and spare._process.poll() is None:
                return spare  # type: ignore[return-value]
            spare.close()
        return cls(command)

    def _kill(self) -> None:
        if self._process.returncode is None:
            os.killpg(self._process.pid, signal.SIGKILL)

    def run(
        self, chunks: Iterable[bytes], order: Order, sink: Sink, called_off: threading.Event
    ) -> tuple[bytes, bytes]:
        """Return the converter's report, and the start of its log."""
        process = self._process
        assert process.stdin and process.stdout and process.stderr  # noqa: PT018
        self._document.writelines(chunks)
        self._document.flush()
        with suppress(BrokenPipeError), os.fdopen(os.dup(process.stdin.fileno()), "wb") as orders:
            pickle.dump(order, orders)
        messages = {process.stdout.fileno(): b"", process.stderr.fileno(): b""}
        began = heard_at = time.monotonic()
        with selectors.PollSelector() as selector:
            for descriptor in (*self._parts, *messages):
                selector.register(descriptor, selectors.EVENT_READ)
            while selector.get_map():
                now = time.monotonic()
                is_late = now - heard_at > SILENT_SECONDS or now - began > LONGEST_SECONDS
                if is_late or called_off.is_set():
                    raise ConversionError(
                        "Converting the document took too long. Print it in parts."
                    )
                for key, _ in selector.select(_LOOK_SECONDS):
                    if not (data := os.read(key.fd, _CHUNK_BYTES)):
                        selector.unregister(key.fd)
                    elif key.fd in messages:
                        messages[key.fd] = (messages[key.fd] + data)[:_MESSAGE_BYTES]
                    else:
                        sink(self._parts.index(key.fd), data)
                        heard_at = time.monotonic()
        report, log = messages.values()
        return report, log


# Starting Python and its libraries takes longer than converting a short document. So after each
# conversion the next converter is started ahead. No converter ever sees a second document.
_spare: list[_Converter] = []
os.register_at_fork(after_in_child=_spare.clear)


def start_spare() -> None:
    """Call this from a thread that lives on, as a sandbox ends with the thread that made it."""
    if not _spare:
        with suppress(OSError):
            _spare.append(_Converter(sandbox.python_command(_PROGRAM)))


def convert(
    chunks: Iterable[bytes], order: Order, sink: Sink, called_off: threading.Event
) -> Converted:
    """Convert a document. Raise `OSError` if the server is at fault, and not the document."""
    with closing(_Converter.take()) as converter:
        report, log = converter.run(chunks, order, sink, called_off)
    if not report.startswith(b"\n"):  # The converter writes a line break before it opens anything.
        last = log.decode(errors="replace").strip().rpartition("\n")[2]
        raise OSError(f"The converter cannot start. {last[:200]}")
    # The document may have taken the converter over, so its report is not trusted.
    match _parsed(report):
        case {"converted": [str(opening), int(repeats), int(pages)]} if (
            0 < repeats <= order.copies and 0 < pages < 2**31
        ):
            return Converted(opening, repeats, pages)
        case {"problem": [str(problem), reason]}:
            told = [reason] if reason in _REASONS else []
            raise ConversionError(clipped(problem, 300), *told)
        case {"complaint": str(complaint)} if not order.as_pictures:
            raise DoubtfulError(clipped(complaint, 200))
        case other:
            logger.warning("A %s document was not converted: %.200r", NAMES[order.source], other)
            raise unreadable()


def _parsed(report: bytes) -> object:
    try:
        return json.loads(report)
    except (ValueError, RecursionError):
        return "The converter ended without a report."
