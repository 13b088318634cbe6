"""The document formats that clients without a driver send, and the languages that devices print."""

from collections.abc import Iterable

RAW = "application/octet-stream"
PDF, JPEG = "application/pdf", "image/jpeg"
PWG_RASTER, APPLE_RASTER, PCLM = "image/pwg-raster", "image/urf", "application/PCLm"
POSTSCRIPT, PCL5, PCLXL = (
    "application/postscript",
    "application/vnd.hp-PCL",
    "application/vnd.hp-PCLXL",
)

RASTERS = (PWG_RASTER, APPLE_RASTER)
CONVERTIBLE = (PDF, JPEG, *RASTERS)
DRIVERLESS = (*CONVERTIBLE, PCLM)
# The media type for each value of `Printer.language`, with the best target for conversion first.
LANGUAGES = {"postscript": POSTSCRIPT, "pclxl": PCLXL, "pdf": PDF, "pcl5": PCL5}
NAMES = {
    PDF: "PDF",
    JPEG: "JPEG",
    PWG_RASTER: "PWG raster",
    APPLE_RASTER: "Apple raster",
    PCLM: "PCLm",
    POSTSCRIPT: "PostScript",
    PCL5: "PCL 5",
    PCLXL: "PCL XL",
}
START_BYTES = 8  # Enough of a document to tell its format.

_KNOWN = {each.lower(): each for each in NAMES} | {
    "application/vnd.hp-pcl-xl": PCLXL,
    "application/pcl6": PCLXL,
    "application/pcl": PCL5,
    "application/vnd.cups-raw": RAW,
}
_SIGNATURES = {
    b"%PDF-": PDF,
    b"\xff\xd8\xff": JPEG,
    b"RaS2": PWG_RASTER,
    b"UNIRAST\0": APPLE_RASTER,
    # A device that does not support one of these formats would print it as pages of garbage.
    b"%!": POSTSCRIPT,
    b"\x89PNG": "image/png",
    b"PK\x03\x04": "application/zip",
}
# How device IDs spell each language, without spaces and punctuation.
_SPELLINGS = {
    "postscript": ("POSTSCRIPT", "BRSCRIPT", "KPDL", "ADOBEPS"),
    "pclxl": ("PCLXL", "PCL6"),
    "pcl5": ("PCL5",),
}
_WHOLE_SPELLINGS = {"PS": "postscript", "PS2": "postscript", "PS3": "postscript"}
_WHOLE_SPELLINGS |= {"PXL": "pclxl", "PDF": "pdf", "PCL": "pcl5"}


def normalized(media_type: str) -> str:
    """Return a media type without parameters and in its usual spelling. An empty one gives RAW."""
    bare = media_type.partition(";")[0].strip().lower()
    return _KNOWN.get(bare, bare) or RAW


def sniffed(start: bytes) -> str:
    """Return the media type of a document that begins with these bytes, or "" if it is unclear."""
    return next((name for mark, name in _SIGNATURES.items() if start.startswith(mark)), "")


def best_language(names: Iterable[str]) -> str:
    """Return the key in LANGUAGES of the best language that a device ID names, or ""."""
    listed = list(names)
    found = {_WHOLE_SPELLINGS.get(each) for each in listed}
    found |= {key for key, starts in _SPELLINGS.items() for n in listed if n.startswith(starts)}
    if any(each.startswith("PCL3") for each in listed) and "PCL5" not in "".join(listed):
        found.discard("pcl5")  # An inkjet says "PCL" as well, and means PCL 3.
    return next((key for key in LANGUAGES if key in found), "")
