"""Writes the arranged sheets in a printer language, with the commands for the job's options."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from printers.driverless.converter import renderers
from printers.driverless.converter.renderers import CHUNK_BYTES, ComplaintError
from printers.driverless.order import Order
from printers.protocol.documents import media
from printers.protocol.documents.formats import PCL5, PCLXL, PDF, POSTSCRIPT

_EXIT_LANGUAGE = "\x1b%-12345X"
_END_OF_JOB = "\x04"
_PJL_PAPERS = {media.PAPERS[key]: key.upper() for key in ("A3", "A4", "A5", "Letter", "Legal")}
_PJL_PAPERS |= {media.PAPERS["Executive"]: "EXECUTIVE", media.PAPERS["Tabloid"]: "LEDGER"}
_HEX = re.compile(r"<((?:[0-9A-Fa-f]{2}\s*)+)>")

Sheets = Path | Iterator[bytes]  # A PDF, or PostScript that asks for no paper.


def write(order: Order, sheets: Sheets, output: IO[bytes]) -> None:
    language = {PDF: _pdf, POSTSCRIPT: _postscript, PCLXL: _pcl_xl, PCL5: _pcl5}[order.target]
    output.writelines(language(order, sheets))
    output.flush()


def _by_ghostscript(order: Order, sheets: Sheets, *options: str) -> Iterator[bytes]:
    width, height = order.size.in_points()
    paper = f"-dDEVICEWIDTHPOINTS={width}", f"-dDEVICEHEIGHTPOINTS={height}"
    return renderers.by_ghostscript(sheets, *options, *paper)


def _pdf(order: Order, sheets: Sheets) -> Iterator[bytes]:
    """Yield the PDF. It cannot itself ask for two sides, so PJL does that if IPP cannot."""
    settings = {
        "PAPER": _PJL_PAPERS.get(order.paper),
        "DUPLEX": "ON" if order.is_two_sided else "OFF",
        "BINDING": order.is_two_sided and ("SHORTEDGE" if order.tumbles else "LONGEDGE"),
        "RENDERMODE": order.is_gray and "GRAYSCALE",
    }
    lines = [f"{_EXIT_LANGUAGE}@PJL", *(f"@PJL SET {n}={v}" for n, v in settings.items() if v)]
    if order.needs_job_control:
        yield "\r\n".join([*lines, "@PJL ENTER LANGUAGE=PDF", ""]).encode()
    if isinstance(sheets, Path):
        with sheets.open("rb") as file:
            yield from iter(lambda: file.read(CHUNK_BYTES), b"")
    else:
        yield from _by_ghostscript(order, sheets, "-sDEVICE=pdfwrite", "-dAutoRotatePages=/None")
    if order.needs_job_control:
        yield _EXIT_LANGUAGE.encode()


def _features(order: Order) -> dict[str, str]:
    """Return the code for each option: the vendor's if its PPD has some, or else the standard."""
    ppd = order.ppd
    width, height = map(round, order.size.in_points())
    duplex, tumble = str(order.is_two_sided).lower(), str(order.tumbles).lower()
    tray = ppd.trays.get(order.tray, "")
    own_size = (tray and ppd.regions.get(order.paper)) or ppd.papers.get(order.paper)
    return {
        "InputSlot": tray,
        "PageSize": own_size or f"<</PageSize [{width} {height}] /ImagingBBox null>> setpagedevice",
        "Duplex": ppd.sides.get(order.sides)
        or f"<</Duplex {duplex} /Tumble {tumble}>> setpagedevice",
        **{f"Finishing{each}": ppd.finishings[each] for each in order.finishings},
    }


def _postscript(order: Order, sheets: Sheets) -> Iterator[bytes]:
    ppd, features = order.ppd, _features(order)
    in_job_control = {name: code for name, code in features.items() if "@PJL" in code}
    # A device that lacks a feature stops with an error, which must not end the job.
    setup = "".join(
        f"[{{\n%%BeginFeature: *{name} Job\n{code}\n%%EndFeature\n}} stopped cleartomark\n"
        for name, code in ({"JobPatchFile": ppd.patches} | features).items()
        if code and name not in in_job_control
    )
    before, after = "", _END_OF_JOB if order.needs_job_control or order.copies > 1 else ""
    if ppd.job_control.get("JCLBegin") or in_job_control:
        before = ppd.job_control.get("JCLBegin") or f"{_EXIT_LANGUAGE}@PJL\n"
        before += "".join(in_job_control.values())
        before += ppd.job_control.get("JCLToPSInterpreter", "@PJL ENTER LANGUAGE=POSTSCRIPT\n")
        after = ppd.job_control.get("JCLEnd") or _EXIT_LANGUAGE
    if isinstance(sheets, Path):
        sheets = renderers.as_postscript(sheets, ppd.level, ppd.resolution)
    yield _unescaped(before)
    yield from _edited(sheets, b"\n%%BeginSetup\n", b"\n%%BeginSetup\n" + setup.encode("latin-1"))
    yield _unescaped(after)


def _unescaped(job_control: str) -> bytes:
    """Return a PPD's job control as bytes. It writes control characters in hexadecimal: <1B>."""
    plain = _HEX.sub(lambda found: bytes.fromhex(found[1]).decode("latin-1"), job_control)
    return plain.encode("latin-1")


def _edited(chunks: Iterator[bytes], old: bytes, new: bytes) -> Iterator[bytes]:
    """Yield the chunks, with one replacement in the first."""
    start = next(chunks, b"")
    yield start.replace(old, new, 1)
    yield from chunks
    if old not in start:
        raise ComplaintError("The output has no place for the job's options")


def _pcl_xl(order: Order, sheets: Sheets) -> Iterator[bytes]:
    options = [
        f"-sDEVICE={'pxlmono' if order.is_gray else 'pxlcolor'}",
        *(f"-r{order.resolution}", "-dNOINTERPOLATE"),
        f"-dDuplex={str(order.is_two_sided).lower()}",
        f"-dTumble={str(order.tumbles).lower()}",
    ]
    return _by_ghostscript(order, sheets, *options)


def _pcl5(order: Order, sheets: Sheets) -> Iterator[bytes]:
    """Yield PCL 5. Ghostscript asks for two sides and the long edge, whatever its options say."""
    chunks = _by_ghostscript(order, sheets, "-sDEVICE=ljet4d", f"-r{order.resolution}")
    mode = 2 if order.tumbles else order.is_two_sided
    return _edited(chunks, b"\x1b&l1S", b"\x1b&l%dS" % mode)
