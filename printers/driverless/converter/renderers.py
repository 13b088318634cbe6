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
PROOF_DPI = 12  # A proof is a tiny picture of a side, to compare with the viewer's.
_PROOFS = Path("/tmp/proofs")
_GHOSTSCRIPT = ["gs", "-dSAFER", "-dBATCH", "-dNOPAUSE", "-sstdout=%stderr", "-dPrinted"]
_PROOFING = [
    *(*_GHOSTSCRIPT, "-sDEVICE=pnggray", f"-r{8 * PROOF_DPI}", "-dDownScaleFactor=8"),
    f"-sOutputFile={_PROOFS}-%09d.png",
]
_GHOSTSCRIPT_COMPLAINT = (
    rb"errors were encountered.*\s+.*|Output may be incorrect|error in pattern|image error"
)
_POPPLER_COMPLAINT = rb"(Syntax|Internal|Config) Error|Unimplemented Feature"


class ComplaintError(Exception):
    """A renderer may have left something out. The message never quotes the document."""


@contextmanager
def _running(command: list[str], complaint: bytes = b"") -> Iterator["subprocess.Popen[bytes]"]:
    """Yield the process. Raise if it fails, or if its log matches `complaint`."""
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
    if process.returncode:
        raise ComplaintError(f"{command[0]} ended early, with status {process.returncode}")
    if complaint and (found := re.search(complaint, log)):
        raise ComplaintError(f"{command[0]}: {' '.join(found[0].decode('latin-1').split())}")


def _output_of(process: "subprocess.Popen[bytes]") -> Iterator[bytes]:
    assert process.stdout
    while chunk := process.stdout.read(CHUNK_BYTES):
        yield chunk


def by_ghostscript(pdf: Path, *options: str) -> Iterator[bytes]:
    """Yield the PDF in the language of the device that `options` names."""
    command = [*_GHOSTSCRIPT, "-sOutputFile=%stdout", *options, "-f", str(pdf)]
    with _running(command, _GHOSTSCRIPT_COMPLAINT) as process:
        yield from _output_of(process)


def rewritten(pdf: Path, *options: str) -> Path:
    """Return Ghostscript's version of a PDF. It embeds all fonts, and draws the annotations."""
    result = pdf.with_suffix(".new.pdf")
    usual = "-sDEVICE=pdfwrite", "-dAutoRotatePages=/None", "-dPreserveAnnots=false"
    with _running([*_GHOSTSCRIPT, *usual, *options, f"-sOutputFile={result}", "-f", str(pdf)]):
        return result


def make_proofs(pdf: Path) -> None:
    with _running([*_PROOFING, "-f", str(pdf)]):
        pass


def proofs() -> list[Path]:
    return sorted(_PROOFS.parent.glob(f"{_PROOFS.name}-*.png"))


def as_postscript(pdf: Path, level: int, resolution: int) -> Iterator[bytes]:
    """Yield Poppler's PostScript, while Ghostscript runs it and makes its proofs.

    Ghostscript's own PostScript takes up to seven times as long to make, and CUPS avoids it for
    several makes of device, which fail on it.
    """
    making = ["pdftops", f"-level{level}", "-origpagesizes", "-r", str(resolution), str(pdf), "-"]
    with _running([*_PROOFING, "-_"]) as checker, _running(making, _POPPLER_COMPLAINT) as maker:
        assert checker.stdin
        for chunk in _output_of(maker):
            checker.stdin.write(chunk)
            yield chunk
