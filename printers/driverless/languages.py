"""The settings of one conversion, and how each printer language expresses them."""

import os
import struct
from dataclasses import dataclass, field, replace
from typing import IO

from printers.protocol.documents import media
from printers.protocol.documents.formats import APPLE_RASTER, PCL5, PCLXL, PDF
from printers.protocol.documents.media import Size
from printers.protocol.documents.ppd import Ppd, write


@dataclass(frozen=True)
class Order:
    """What to convert a document from and to, and how to lay out its pages."""

    source: str  # `source` and `target` are media types.
    target: str
    paper: str  # An IPP media name, such as iso_a4_210x297mm.
    size: Size
    # If the first page has the size of one of these papers, that paper replaces `paper`.
    other_papers: tuple[str, ...] = ()
    tray: str = ""
    sides: str = "one-sided"
    is_gray: bool = False  # The job is to print in grey.
    is_device_gray: bool = False  # The device cannot print in colour.
    # The job asks for colour, rather than leaving that to the document.
    asks_for_color: bool = False
    copies: int = 1
    page_ranges: tuple[tuple[int, int], ...] = ()
    number_up: int = 1
    scaling: str = "auto"
    # IPP's orientation-requested. Only pictures use it, as a PDF's pages have their own.
    orientation: int | None = None
    resolution: int = 600
    sheet_back: str = "normal"  # How a raster device wants the back of a sheet turned.
    raster_type: str = "sgray_8"
    # True for a socket or LPD device, which reads options only from the document itself.
    needs_job_control: bool = True
    ppd: Ppd = field(default_factory=Ppd)


END_MARK_SIZE = media.Size.of_points(7, 5)
_EXIT_LANGUAGE = "\x1b%-12345X"
_PJL_PAPERS = {media.PAPERS[key]: key.upper() for key in ("A3", "A4", "A5", "Letter", "Legal")}
_PJL_PAPERS |= {media.PAPERS["Executive"]: "EXECUTIVE", media.PAPERS["Tabloid"]: "LEDGER"}
# For each raster type, CUPS's number for the colour space, and the bits per colour.
_RASTER_TYPES = {"black_1": (3, 1), "sgray_8": (18, 8), "srgb_8": (19, 8)}
_BACK_SIDES = {"flipped": "Flipped", "manual-tumble": "ManualTumble", "rotated": "Rotated"}


def _is_two_sided(order: Order) -> bool:
    return order.sides != "one-sided"


def _tumbles(order: Order) -> bool:
    """Return whether the sheets are flipped on the short edge."""
    return order.sides == "two-sided-short-edge"


def _size_code(order: Order) -> str:
    width, height = (round(each) for each in order.size.in_points())
    return f"<</PageSize [{width} {height}] /ImagingBBox null>> setpagedevice"


def _sides_code(order: Order) -> str:
    duplex, tumble = (str(each).lower() for each in (_is_two_sided(order), _tumbles(order)))
    return f"<</Duplex {duplex} /Tumble {tumble}>> setpagedevice"


def plain_ppd(order: Order, margin: int) -> bytes:
    """Return a PPD that gives only the paper size and margin, for the filters that make PDF."""
    chosen = {"PageSize": _size_code(order)}
    return write(Ppd(), order.size, margin, chosen, "*ColorDevice: True")


def postscript_ppd(order: Order) -> bytes:
    """Return the PPD for pdftops, with the vendor's code for each choice that has some.

    Any other choice gets the standard PostScript code.
    """
    ppd = order.ppd
    tray = ppd.trays.get(order.tray)
    size = (tray and ppd.regions.get(order.paper)) or ppd.papers.get(order.paper)
    chosen = {"InputSlot": tray} if tray else {}
    chosen |= dict.fromkeys(["PageSize", "PageRegion"], size or _size_code(order))
    chosen["Duplex"] = ppd.sides.get(order.sides) or _sides_code(order)
    if not ppd.sides.get(order.sides):
        ppd = replace(ppd, job_control_options=list({*ppd.job_control_options} - {"Duplex"}))
    return write(ppd, order.size, 0, chosen, f"*ColorDevice: {not order.is_gray}")


def postscript_options(order: Order) -> list[str]:
    """Return the options that choose the renderer of pdftops.

    Poppler is quicker than Ghostscript and writes less, but cannot turn colour to grey.
    """
    if order.is_gray and not order.is_device_gray:
        return ["pdftops-renderer=gs", "print-color-mode=monochrome"]
    return ["pdftops-renderer=pdftops"]


def raster_ppd(order: Order) -> bytes:
    space, bits = _RASTER_TYPES[order.raster_type]
    page = (
        f"<</HWResolution [{order.resolution} {order.resolution}] /cupsColorSpace {space} "
        f"/cupsBitsPerColor {bits} /cupsColorOrder 0>> setpagedevice"
    )
    chosen = {"PageSize": _size_code(order), "Duplex": _sides_code(order), "ColorModel": page}
    more = f"*ColorDevice: True\n*cupsBackSide: {_BACK_SIDES.get(order.sheet_back, 'Normal')}"
    return write(Ppd(resolution=order.resolution), order.size, 0, chosen, more)


def ghostscript_command(order: Order) -> list[str]:
    device = {
        PDF: ["-sDEVICE=pdfwrite", "-sColorConversionStrategy=Gray", "-dAutoRotatePages=/None"],
        PCLXL: [f"-sDEVICE={'pxlmono' if order.is_gray else 'pxlcolor'}"],
        PCL5: ["-sDEVICE=ljet4d"],
    }[order.target]
    if order.target != PDF:
        device += [f"-r{order.resolution}", f"-dDuplex={str(_is_two_sided(order)).lower()}"]
        device += [f"-dTumble={str(_tumbles(order)).lower()}", "-dNOINTERPOLATE"]
    batch_options = ["-dSAFER", "-dBATCH", "-dNOPAUSE", "-sstdout=%stderr", "-sOutputFile=%stdout"]
    return ["gs", *batch_options, *device, "-f", "-_"]


def job_control(order: Order) -> tuple[bytes, bytes]:
    """Return the PJL that goes before and after a PDF, which cannot itself ask for two sides."""
    if order.target != PDF or not order.needs_job_control:
        return b"", b""
    settings = {
        "PAPER": _PJL_PAPERS.get(order.paper),
        "DUPLEX": "ON" if _is_two_sided(order) else "OFF",
        "BINDING": _is_two_sided(order) and ("SHORTEDGE" if _tumbles(order) else "LONGEDGE"),
        "RENDERMODE": order.is_gray and "GRAYSCALE",
    }
    lines = [f"{_EXIT_LANGUAGE}@PJL", *(f"@PJL SET {n}={v}" for n, v in settings.items() if v)]
    return "\r\n".join([*lines, "@PJL ENTER LANGUAGE=PDF", ""]).encode(), _EXIT_LANGUAGE.encode()


def set_pcl5_sides(pcl: IO[bytes], order: Order) -> None:
    """Correct the duplex command at the start of a PCL 5 job.

    Ghostscript always asks for two sides and the long edge, whatever its options say.
    """
    offset = os.pread(pcl.fileno(), 64, 0).find(b"\x1b&l1S")
    if offset >= 0:
        mode = 2 if _tumbles(order) else int(_is_two_sided(order))
        os.pwrite(pcl.fileno(), b"\x1b&l%dS" % mode, offset)


def end_mark(media_type: str) -> bytes:
    """Return a grey raster page of 7 by 5 pixels at 72 dpi, to mark the end of a document."""
    lines = b"\x04\x06\x00"  # Run-length encoded: five equal lines, each of seven equal pixels.
    if media_type == APPLE_RASTER:
        return struct.pack(">BB10xIII8x", 8, 0, 7, 5, 72) + lines
    header = bytearray(b"PwgRaster".ljust(1796, b"\0"))
    struct.pack_into(">II", header, 276, 72, 72)
    struct.pack_into(">II", header, 352, 7, 5)
    struct.pack_into(">II4xIII4xI16xI", header, 372, 7, 5, 8, 8, 7, 18, 1)
    return bytes(header) + lines
