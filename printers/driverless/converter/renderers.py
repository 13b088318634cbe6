"""Runs Ghostscript and Poppler, and hears their complaints.

Both skip what they cannot draw, and still report success.
"""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

CHUNK_BYTES = 256 * 1024
_GHOSTSCRIPT = ["gs", "-dSAFER", "-dBATCH", "-dNOPAUSE", "-sstdout=%stderr", "-dPrinted"]
_GHOSTSCRIPT_COMPLAINT = (
    rb"errors were encountered.*\s+.*|Output may be incorrect|error in pattern|image error"
)


class ComplaintError(Exception):
    """A renderer may have left something out. The message never quotes the document."""


@contextmanager
def _running(
    command: list[str], complaint: bytes, success: bytes = b""
) -> Iterator["subprocess.Popen[bytes]"]:
    """Yield the process. Raise if it fails, logs a `complaint`, or does not log its `success`."""
    pipe = subprocess.PIPE
    with tempfile.TemporaryFile() as log_file:
        with (
            suppress(BrokenPipeError),
            subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=log_file, pipesize=CHUNK_BYTES
            ) as process,
        ):
            yield process
        log_file.seek(0)
        log = log_file.read()
    if process.returncode or success not in log:
        raise ComplaintError(f"{command[0]} ended early, with status {process.returncode}")
    if found := re.search(complaint, log):
        raise ComplaintError(f"{command[0]}: {' '.join(found[0].decode('latin-1').split())}")


def _output_of(process: "subprocess.Popen[bytes]") -> Iterator[bytes]:
    assert process.stdout
    while chunk := process.stdout.read(CHUNK_BYTES):
        yield chunk


def by_ghostscript(pdf: Path, pages: range, options: list[str]) -> Iterator[bytes]:
    """Yield these pages in the language of the device that `options` names."""
    chosen = f"-dFirstPage={pages[0]}", f"-dLastPage={pages[-1]}"
    command = [*_GHOSTSCRIPT, *chosen, "-sOutputFile=%stdout", *options, "-f", str(pdf)]
    with _running(command, _GHOSTSCRIPT_COMPLAINT, b"Page %d\n" % pages[-1]) as process:
        yield from _output_of(process)


def rewrite(pdf: Path, pages: int, *options: str) -> None:
    """Replace a PDF with Ghostscript's version of it, in which annotations are part of the page."""
    usual = ["-sDEVICE=pdfwrite", "-dAutoRotatePages=/None", "-dPreserveAnnots=false"]
    with (draft := pdf.with_suffix(".new.pdf")).open("wb") as file:
        file.writelines(by_ghostscript(pdf, range(1, pages + 1), [*usual, *options]))
    draft.replace(pdf)


def as_postscript(pdf: Path, pages: int, level: int, resolution: int) -> Iterator[bytes]:
    """Yield Poppler's PostScript, while Ghostscript runs it to see that it reaches its last page.

    Ghostscript's own PostScript takes up to seven times as long to make, and CUPS avoids it for
    several makes of device, which fail on it.
    """
    making = ["pdftops", f"-level{level}", "-origpagesizes", "-r", str(resolution), str(pdf), "-"]
    counting = "(Pages: ) print currentpagedevice /PageCount get = flush"
    running = [*_GHOSTSCRIPT, "-sDEVICE=bit", "-r2", "-sOutputFile=/dev/null", "-_", "-c", counting]
    with (
        _running(running, rb"Error: /\w+", b"Pages: %d\n" % pages) as checker,
        _running(making, rb"(Syntax|Internal|Config) Error|Unimplemented Feature") as maker,
    ):
        assert checker.stdin
        for chunk in _output_of(maker):
            checker.stdin.write(chunk)
            yield chunk
