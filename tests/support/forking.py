"""Runs `wprn` in a real process that is forked with its libraries loaded, which halves its time."""

import gc
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# None of these reads a setting when it is imported.
_LOADED = [
    *(f"django.{each}" for each in ("contrib.admin", "db.migrations.executor", "core.management")),
    *(f"django.db.backends.{each}.base" for each in ("sqlite3", "postgresql")),
    *("drivers.formats.analysis", "drivers.formats.archives", "printers.protocol.ipp_printer"),
    *("boto3", "gufo.snmp.aio", "h11", "jwt", "rapidfuzz", "requests", "segno", "yaml"),
    *("defusedxml.ElementTree", "ndef", "pygments.formatters.html", "pygments.lexers.special"),
    *("django.contrib.postgres.fields", "django.contrib.admindocs.views", "django_stubs_ext"),
    *("uvicorn", "uvloop", "prometheus_client", "django.test", "jsonschema", __name__),
]
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(_LOADED)


class Forked:
    """As much of Popen as the tests need. It leads a process group of its own."""

    def __init__(self, arguments, env, folder, outputs):
        self._process = _context.Process(target=_main, args=[arguments, env, folder, outputs])
        self._process.start()
        self.pid, self.terminate = self._process.pid, self._process.terminate

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)


def run(arguments, env, folder):
    with tempfile.TemporaryDirectory() as temporary:
        outputs = [Path(temporary, name) for name in ("stdout", "stderr")]
        code = Forked(arguments, env, folder, outputs).wait()
        return subprocess.CompletedProcess(arguments, code, *(path.read_text() for path in outputs))


def _main(arguments, env, folder, outputs):
    os.setpgrp()
    gc.freeze()  # Looking at all that is loaded would copy its pages.
    gc.set_threshold(20_000)  # Starting Django makes many objects and little garbage.
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    sys.argv = ["wprn", *arguments]
    from wprn_site import cli

    cli.main()
