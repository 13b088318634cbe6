"""Counts documents' pages in a child process, which has limits on its memory and time.

A document is untrusted, and a bad one could otherwise take the sender down. For each document the
child reads its size on one line and then its bytes, and answers with one line of JSON.
"""

import json
import os
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress

from printers.protocol.documents.page_counts import PageCount

_CHILD_CODE = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from printers.protocol.documents import counter; counter.serve()"
)
# The child gets only the environment variables that Python needs to start, so no secrets.
_INHERITED_VARIABLES = ("LD_LIBRARY_PATH", "PYTHONHOME")


class CounterProcess:
    """Counts one document at a time. The child is started on first use, and after each failure."""

    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None

    def count(self, chunks: Iterable[bytes], size: int, seconds: float) -> PageCount | None:
        """Return the document's page count, or None if it is not found within `seconds`."""
        if not self._child or self._child.poll() is not None:
            self.close()
            self._child = subprocess.Popen(
                [sys.executable, "-c", _CHILD_CODE, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,  # pypdf's warnings would quote the document.
                env={name: os.environ[name] for name in _INHERITED_VARIABLES if name in os.environ},
            )
        child = self._child
        answer = b""
        assert child.stdin
        assert child.stdout
        timer = threading.Timer(seconds, child.kill)
        timer.start()
        try:
            with suppress(BrokenPipeError):
                child.stdin.write(b"%d\n" % size)
                child.stdin.writelines(chunks)
                child.stdin.flush()
                answer = child.stdout.readline()
        finally:
            timer.cancel()
            if not answer.endswith(b"\n"):
                self.close()
        counted = json.loads(answer) if answer.endswith(b"\n") else None
        return PageCount(*counted) if counted else None

    def close(self) -> None:
        if child := self._child:
            self._child = None
            with suppress(BrokenPipeError), child:
                child.kill()
