"""The settings of one conversion."""

from dataclasses import dataclass, field

from printers.protocol.documents.media import Size
from printers.protocol.documents.ppd import Ppd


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
