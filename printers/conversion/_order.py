"""What a conversion is to make."""

from dataclasses import dataclass, field

from printers.protocol._media import Size
from printers.protocol._ppd import Ppd


@dataclass(frozen=True)
class Order:
    source: str  # Both are media types.
    target: str
    paper: str  # An IPP name, which ends in the size.
    size: Size
    # If the first page has the size of one of these, that paper is used in place of `paper`.
    other_papers: tuple[str, ...] = ()
    tray: str = ""
    sides: str = "one-sided"
    is_gray: bool = False
    is_device_gray: bool = False
    asks_for_color: bool = False  # And does not just leave it to the document.
    copies: int = 1
    page_ranges: tuple[tuple[int, int], ...] = ()
    number_up: int = 1
    scaling: str = "auto"
    orientation: int | None = None  # As IPP numbers it. A PDF's pages have their own.
    resolution: int = 600
    sheet_back: str = "normal"  # How a raster device wants the back of a sheet turned.
    raster_type: str = "sgray_8"
    # A socket or LPD device hears of options only from the document itself.
    needs_job_control: bool = True
    ppd: Ppd = field(default_factory=Ppd)
