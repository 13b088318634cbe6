"""What the server asks of the converter, and what it hears back. Both sides import this module."""

from dataclasses import dataclass, field
from typing import NamedTuple

from printers.protocol.documents import raster
from printers.protocol.documents.media import Size
from printers.protocol.documents.ppd import Ppd

ONE_SIDED = "one-sided"


@dataclass(frozen=True)
class Order:
    """What to convert a document from and to, and how to lay out its pages."""

    source: str  # `source` and `target` are media types.
    target: str
    paper: str  # An IPP media name, such as iso_a4_210x297mm.
    size: Size
    # If the document is made for one of these papers, that paper replaces `paper`.
    other_papers: tuple[str, ...] = ()
    tray: str = ""
    sides: str = ONE_SIDED
    finishings: tuple[str, ...] = ()  # Keys of `ppd.finishings`.
    is_gray: bool = False  # The job is to print in grey.
    is_device_gray: bool = False  # The device cannot print in colour.
    # The job asks for colour, rather than leaving that to the document.
    asks_for_color: bool = False
    copies: int = 1
    is_collated: bool = True
    page_ranges: tuple[tuple[int, int], ...] = ()
    number_up: int = 1
    scaling: str = "auto"
    is_borderless: bool = False
    # IPP's orientation-requested. Only photos use it, as a PDF's pages have their own.
    orientation: int | None = None
    resolution: int = 600
    sheet_back: str = "normal"  # How a raster device wants the back of a sheet turned.
    source_sheet_back: str = "normal"  # How the client was told to turn the backs of its raster.
    raster_type: str = "sgray_8"
    # True for a socket or LPD device, which reads options only from the document itself.
    needs_job_control: bool = True
    ppd: Ppd = field(default_factory=Ppd)
    # Set for a second try, after a renderer's output was doubtful. PDFium then draws each side.
    as_pictures: bool = False

    @property
    def is_two_sided(self) -> bool:
        return self.sides != ONE_SIDED

    @property
    def tumbles(self) -> bool:
        """Return whether the sheets are flipped on the short edge."""
        return self.sides == "two-sided-short-edge"

    def turn_of(self, side: int) -> tuple[int, int]:
        """Return how the device wants a side mirrored, across and down. Sides count from 1."""
        is_back = self.is_two_sided and side % 2 == 0
        return raster.back_turn(self.sheet_back if is_back else "normal", self.tumbles)


class Converted(NamedTuple):
    """The device is sent `opening` once, and then the converter's output `repeats` times."""

    opening: str  # Each character stands for one byte.
    repeats: int
    pages: int  # The printed sides of all copies, without the blank backs between copies.


class ConversionError(Exception):
    """This document cannot be converted. The message tells the person who printed it why."""

    def __init__(self, message: str, reason: str = "document-unprintable-error") -> None:
        super().__init__(message)
        self.reason = reason  # An IPP job-state-reasons keyword.


def unreadable() -> ConversionError:
    return ConversionError(
        "The document could not be read. It may be damaged or cut off, or need more memory than "
        "the server allows. Save it as a new file, and print that.",
        "document-format-error",
    )
