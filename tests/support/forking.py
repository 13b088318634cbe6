"""Runs `wprn` in a real process that is forked with Django started, which saves about a second."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pytest

from tests.support.environment import ROOT

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload([__name__, "tests.support.preloaded"])


class Forked:
    """As much of Popen as the tests need. It leads a process group of its own."""

    def __init__(self, arguments, env, folder, outputs, constants=()):
        work = partial(_main, arguments, env, folder, outputs, dict(constants))
        self._process = _context.Process(target=work)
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


def _main(arguments, env, folder, outputs, constants):
    os.setpgrp()
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    sys.argv = ["wprn", *arguments]
    # Imported here, because pytest's own process has started Django with other settings.
    from tests.support.preloaded import adopt_settings
    from wprn_site import cli

    if "DJANGO_SETTINGS_MODULE" in env or not adopt_settings():
        os.execv(sys.executable, [sys.executable, ROOT / "manage.py", *arguments])
    for name, value in constants.items():
        pytest.MonkeyPatch().setattr(name, value)
    cli.main()
