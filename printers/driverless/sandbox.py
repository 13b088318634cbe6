"""Runs one program with no network, none of WPRN's files, and limits on memory and output.

The caller limits the time, by cancelling `run`. The program's input and output are files in memory,
so no document is ever on disk unencrypted.
"""

import asyncio
import os
import re
import shutil
import signal
import subprocess
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import IO

from django.conf import settings

FILTERS = Path("/usr/lib/cups/filter")
MEMORY_BYTES = 2 * 1024**3
OUTPUT_BYTES = 1024**3
_LOG_BYTES = 16 * 1024
_LOOK_AGAIN_SECONDS = 30
_PPD_PATH = "/job.ppd"
# The programs that are needed, by their Debian package.
_PACKAGES = {
    "bubblewrap": ["bwrap"],
    "cups-core-drivers": [str(FILTERS / name) for name in ("pstops", "rastertopwg")],
    "cups-filters": [
        str(FILTERS / name)
        for name in ("gstoraster", "imagetopdf", "pdftopdf", "pdftops", "rastertopdf")
    ],
    "ghostscript": ["gs"],
    "poppler-utils": ["pdfinfo", "pdftops"],
    "util-linux": ["prlimit", "setpriv"],
}
# The only paths that a program can read.
_VISIBLE = (
    *("/usr/bin", "/usr/lib", "/usr/lib64", "/usr/share", "/bin", "/lib", "/lib64"),
    *("/etc/alternatives", "/etc/fonts", "/etc/ghostscript", "/etc/ld.so.cache"),
    *("/var/cache/fontconfig", "/var/lib/ghostscript"),
)
_ENVIRONMENT = {"PATH": "/usr/bin:/bin", "TMPDIR": "/tmp", "HOME": "/tmp", "LC_ALL": "C"}


class ConversionError(Exception):
    """This document cannot be converted. The message tells the person who printed it why."""

    def __init__(self, message: str, reason: str = "document-unprintable-error") -> None:
        super().__init__(message)
        self.reason = reason  # An IPP job-state-reasons keyword.


class ProgramError(ConversionError):
    """A conversion program has failed on this document. `log` is the end of its messages."""

    def __init__(self, log: str) -> None:
        super().__init__(
            "The document could not be read. It may be damaged, or need more memory than the "
            "server allows. Save it as a new file, and print that.",
            "document-format-error",
        )
        self.log = log


def memory_file(chunks: Iterable[bytes] = ()) -> IO[bytes]:
    """Return a file in memory that holds these chunks. The caller closes it.

    The file is unbuffered, because child processes read and write it through the same descriptor.
    """
    file = os.fdopen(os.memfd_create("document"), "w+b", buffering=0)
    try:
        # Unlike an unbuffered file, a buffered writer never writes only part of a chunk.
        with os.fdopen(file.fileno(), "wb", closefd=False) as writer:
            writer.writelines(chunks)
    except BaseException:
        file.close()
        raise
    return file


def size_of(file: IO[bytes]) -> int:
    return os.fstat(file.fileno()).st_size


def why_unavailable() -> str:
    """Return what staff must do before documents can be converted, or "" if nothing."""
    return _check_programs(int(time.monotonic() / _LOOK_AGAIN_SECONDS))


@lru_cache(maxsize=1)
def _check_programs(period: int) -> str:
    """Check the programs and the sandbox. `period` only makes the cached result expire."""
    missing = [
        package
        for package, programs in _PACKAGES.items()
        if not all(shutil.which(each, path=_ENVIRONMENT["PATH"]) for each in programs)
    ]
    if missing:
        return f"To convert documents, run on the server: apt install {' '.join(missing)}"
    if complaint := _try_sandbox():
        return (
            "Documents cannot be converted, because the sandbox program (bubblewrap) cannot start. "
            f"Allow user namespaces for WPRN's service or container. Its error: {complaint}"
        )
    return ""


_has_worked = False


def _try_sandbox() -> str:
    """Start an empty sandbox, and return its error, or "". A success is cached for good."""
    global _has_worked
    if not _has_worked:
        result = subprocess.run([*_command(), "true"], capture_output=True, env=_ENVIRONMENT)
        if result.returncode:
            return result.stderr.decode(errors="replace").strip()[:200] or "none given"
        _has_worked = True
    return ""


def _command(*more: str) -> list[str]:
    """Return the command that runs a program in the sandbox, with `more` options for bwrap."""
    limits = [f"--as={MEMORY_BYTES}", f"--fsize={OUTPUT_BYTES}", "--core=0"]
    own_folders = {Path(each).resolve() for each in (settings.DATA_DIR, settings.SCRATCH_DIR)}
    hidden = [str(each) for each in own_folders if each.is_dir() and str(each).startswith(_VISIBLE)]
    return [
        # bubblewrap refuses to start with the capability that lets a service use port 80.
        *("setpriv", "--ambient-caps=-all", "--inh-caps=-all"),
        *("nice", "-n", "19", "prlimit", *limits),
        *("bwrap", "--unshare-all", "--unshare-user", "--die-with-parent", "--cap-drop", "ALL"),
        *("--uid", "65534", "--gid", "65534"),
        *(word for path in _VISIBLE for word in ("--ro-bind-try", path, path)),
        *(word for path in hidden for word in ("--tmpfs", path, "--remount-ro", path)),
        *(word for path in ("/dev/null", "/dev/urandom") for word in ("--dev-bind", path, path)),
        *("--size", str(OUTPUT_BYTES), "--tmpfs", "/tmp", *more, "--remount-ro", "/"),
    ]


async def run(
    program: list[str], input_file: IO[bytes], ppd: bytes = b"", environment: Mapping[str, str] = {}
) -> tuple[IO[bytes], str]:
    """Run the program. Return its output, which the caller closes, and the end of its log."""
    output = memory_file()
    try:
        with memory_file([ppd]) as ppd_file, memory_file() as log_file:
            input_file.seek(0)
            ppd_file.seek(0)
            process = subprocess.Popen(  # noqa: ASYNC220  Not every event loop can watch a child.
                [*_command("--ro-bind-data", str(ppd_file.fileno()), _PPD_PATH), *program],
                stdin=input_file,
                stdout=output,
                stderr=log_file,
                pass_fds=[ppd_file.fileno()],
                env={**_ENVIRONMENT, **environment, **({"PPD": _PPD_PATH} if ppd else {})},
                process_group=0,
            )
            await _until_ended(process)
            log_file.seek(max(size_of(log_file) - _LOG_BYTES, 0))
            log = log_file.read().decode(errors="replace")
        if process.returncode and re.fullmatch(r"(bwrap|prlimit|setpriv): .*\n", log):
            # The program never started, so the document is not at fault.
            raise OSError(log.strip())
        if size_of(output) >= OUTPUT_BYTES:
            raise ConversionError(
                f"The converted document is larger than {OUTPUT_BYTES / 1024**2:,.0f} MB. "
                "Print it in parts."
            )
        if process.returncode or not size_of(output):
            raise ProgramError(log)
    except BaseException:
        output.close()
        raise
    return output, log


async def _until_ended(process: "subprocess.Popen[bytes]") -> None:
    """Wait for the process. Then, or if the wait is cancelled, kill its whole process group."""
    loop = asyncio.get_running_loop()
    ended = asyncio.Event()
    pidfd = -1
    try:
        pidfd = os.pidfd_open(process.pid)
        loop.add_reader(pidfd, ended.set)
        await ended.wait()
    finally:
        if pidfd >= 0:
            loop.remove_reader(pidfd)
            os.close(pidfd)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
