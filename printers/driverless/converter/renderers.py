"""Runs Ghostscript and Poppler, and hears their complaints.

Both skip what they cannot draw, and still report success.
"""

import re
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any

CHUNK_BYTES = 256 * 1024
PROOF_DPI = 96
_GHOSTSCRIPT = ["gs", "-dSAFER", "-dBATCH", "-dNOPAUSE", "-sstdout=%stderr", "-dPrinted"]
_GHOSTSCRIPT_COMPLAINT = (
    rb"errors were encountered.*\s+.*|Output may be incorrect|error in pattern|image error"
)
# Poppler takes resources that several pages share for a loop, and no harm comes of that.
_POPPLER_COMPLAINT = rb"(Syntax|Internal|Config) Error(?!: loop in Resources)|Unimplemented Feature"


class ComplaintError(Exception):
    """A renderer may have left something out. The message never quotes the document."""


@contextmanager
def _running(command: list[str], complaint: bytes = b"") -> Iterator["Popen[bytes]"]:
    """Yield the process. Raise if it fails, or if its log matches `complaint`."""
    with tempfile.TemporaryFile() as log_file:
        streams: dict[str, Any] = {"stdin": PIPE, "stdout": PIPE, "stderr": log_file}
        with Popen(command, pipesize=CHUNK_BYTES, **streams) as process:
            yield process
        log_file.seek(0)
        log = log_file.read()
    if process.returncode:
        raise ComplaintError(f"{command[0]} ended early, with status {process.returncode}")
    if complaint and (found := re.search(complaint, log)):
        raise ComplaintError(f"{command[0]}: {' '.join(found[0].decode('latin-1').split())}")


def _output_of(process: "Popen[bytes]") -> Iterator[bytes]:
    assert process.stdout
    while chunk := process.stdout.read(CHUNK_BYTES):
        yield chunk


def by_ghostscript(document: Path | Iterator[bytes], *options: str) -> Iterator[bytes]:
    """Yield a PDF, or a stream of PostScript, in the language of the device in `options`."""
    source = ["-f", str(document)] if isinstance(document, Path) else ["-_"]
    command = [*_GHOSTSCRIPT, "-sOutputFile=%stdout", *options, *source]

    def feed(process: "Popen[bytes]") -> None:
        assert process.stdin
        with process.stdin:
            process.stdin.writelines(() if isinstance(document, Path) else document)

    with _running(command, _GHOSTSCRIPT_COMPLAINT) as process:
        feeding = ThreadPoolExecutor(1).submit(feed, process)
        yield from _output_of(process)
    feeding.result()


def rewritten(pdf: Path, *options: str) -> Path:
    """Return Ghostscript's version of a PDF. It embeds all fonts, and draws the annotations."""
    result = pdf.with_suffix(".new.pdf")
    usual = "-sDEVICE=pdfwrite", "-dAutoRotatePages=/None", "-dPreserveAnnots=false"
    source = "-c", "<</NeverEmbed []>> setdistillerparams", "-f", str(pdf)
    with _running([*_GHOSTSCRIPT, *usual, *options, f"-sOutputFile={result}", *source]):
        return result


def as_postscript(pdf: Path, level: int, resolution: int) -> Iterator[bytes]:
    """Yield Poppler's PostScript.

    Ghostscript's takes up to seven times as long to make, and CUPS avoids it for several makes of
    device, which fail on it.
    """
    command = ["pdftops", f"-level{level}", "-origpagesizes", "-r", str(resolution), str(pdf), "-"]
    with _running(command, _POPPLER_COMPLAINT) as process:
        yield from _output_of(process)


def pictures_of(document: Path) -> list[Path]:
    """Return a grey picture of each page of a PDF, or of PostScript, as Ghostscript draws it."""
    output = f"-sOutputFile={document.parent}/picture-%09d.pgm"
    with _running(
        [*_GHOSTSCRIPT, "-sDEVICE=pgmraw", f"-r{PROOF_DPI}", output, "-f", str(document)]
    ):
        pass
    return sorted(document.parent.glob("picture-*.pgm"))
