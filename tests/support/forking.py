"""Runs `wprn` in a real process that is forked with its libraries loaded, which halves its time."""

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
    *("boto3", "gufo.snmp.aio", "h11", "jwt", "rapidfuzz", "requests", "segno", "yaml", __name__),
]
_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(_LOADED)


def run(arguments, env, folder):
    with tempfile.TemporaryDirectory() as temporary:
        outputs = [Path(temporary, name) for name in ("stdout", "stderr")]
        process = _context.Process(target=_main, args=[arguments, env, folder, outputs])
        process.start()
        process.join()
        texts = (path.read_text() for path in outputs)
        return subprocess.CompletedProcess(arguments, process.exitcode, *texts)


def _main(arguments, env, folder, outputs):
    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.environ.clear()
    os.environ.update(env)
    os.chdir(folder)
    sys.argv = ["wprn", *arguments]
    from wprn_site import cli

    cli.main()
