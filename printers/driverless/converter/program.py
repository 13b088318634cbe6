"""Reads an `Order` on standard input, converts the document, and reports on standard output.

The server passes the document as an open file, and pipes for the result. The device gets what is
written to the first pipe, then what is written to the second, and so on. So several cores can
render at once, and no page waits in memory for its turn.
"""

import json
import os
import pickle
import sys
import traceback
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import IO, Any

from printers.driverless.converter import damage, languages, layout, sources
from printers.driverless.converter.renderers import ComplaintError
from printers.driverless.order import ConversionError, Converted, Order
from printers.protocol.documents import raster
from printers.protocol.documents.formats import PDF, POSTSCRIPT, RASTERS

_SHEETS = Path("/tmp/sheets.pdf")


def main(document_descriptor: int, *output_descriptors: int) -> None:
    print(flush=True)  # This tells the server that any failure from now on is the document's.
    order: Order = pickle.load(sys.stdin.buffer)
    outputs: list[IO[bytes]] = [os.fdopen(each, "wb") for each in output_descriptors]
    report: dict[str, Any]
    try:
        report = {"converted": convert(os.fdopen(document_descriptor, "r+b"), order, outputs)}
        for each in outputs:
            each.flush()
    except ConversionError as error:
        report = {"problem": [str(error), error.reason]}
    except ComplaintError as error:
        report = {"complaint": str(error)}
    except Exception as error:  # The libraries raise errors of many kinds on a damaged file.
        # The error's own text is left out, because it may quote the document.
        place = traceback.extract_tb(error.__traceback__)[-1]
        report = {"failure": f"{type(error).__name__} in {place.name}, line {place.lineno}"}
    print(json.dumps(report), flush=True)
    os._exit(0)  # This also ends the sandbox, with any renderer that is still running.


def convert(document: IO[bytes], order: Order, outputs: list[IO[bytes]]) -> Converted:
    pdf = sources.opened(document, order)
    pages = layout.chosen_pages(pdf, order)
    repeats = order.copies if languages.can_repeat(order) else 1
    order, sides, printed = layout.arrange(pdf, pages, order, order.copies // repeats)
    pdf.save(_SHEETS, compress_streams=False, fix_metadata_version=False, min_version="1.4")
    if order.as_pictures:
        damage.check(pages, thoroughly=True)
        sources.pictures_of(_SHEETS, order).save(_SHEETS)
    threads = ThreadPoolExecutor(len(outputs))
    writing = [
        threads.submit(languages.write, order, _SHEETS, share, sides * repeats, output)
        for share, output in zip(
            languages.shares(order, sides, len(outputs)), outputs, strict=False
        )
    ]
    if order.source == PDF and not order.as_pictures:
        damage.check(pages)
        if order.target == POSTSCRIPT and damage.has_unmapped_font(pages):
            raise ComplaintError("A TrueType font has no character map")
    for each in writing:
        each.result()
    opening = raster.opening(order.target, sides * repeats) if order.target in RASTERS else b""
    return Converted(opening.decode("latin-1"), repeats, printed * order.copies)
