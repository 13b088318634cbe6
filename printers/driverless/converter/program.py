"""Reads an `Order` on standard input, converts the document, and reports on standard output.

The server passes the document as an open file, and pipes for the result. The device gets what is
written to the first pipe, then what is written to the second, and so on. So several cores can
render at once, and no page waits in memory for its turn.
"""

import itertools
import json
import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import IO, Any

from printers.driverless.converter import (
    damage,
    languages,
    layout,
    lettering,
    renderers,
    sources,
    viewer,
)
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
    # The output of one copy is sent again for the others, unless the copies must be in one PDF.
    repeats = order.copies if order.is_collated and order.target != PDF else 1
    lacks_font = damage.lacks_asian_font(pages)
    order, count, printed = layout.arrange(pdf, pages, order, order.copies // repeats)
    pdf.save(_SHEETS, compress_streams=False, fix_metadata_version=False, min_version="1.4")
    if lacks_font:
        lettering.require_fonts_for(set(filter(str.isalpha, viewer.letters_in(_SHEETS))))
        if order.target == PDF:  # Few devices have such a font, so the server's is embedded.
            renderers.rewritten(_SHEETS).replace(_SHEETS)
    sides, opening = range(1, count + 1), b""
    if order.target in RASTERS:
        opening = raster.opening(order.target, count * repeats)
        writing = _writing_raster(order, sides, count * repeats, outputs)
    else:
        writing = _writing_language(order, sides, outputs[0])
    with writing:
        if order.source == PDF:
            damage.check(pages)
        if order.target == POSTSCRIPT and not order.as_pictures and damage.has_unmapped_font(pages):
            raise ComplaintError("A TrueType font has no character map")
    return Converted(opening.decode("latin-1"), repeats, printed * order.copies)


@contextmanager
def _writing_raster(
    order: Order, sides: range, total: int, outputs: list[IO[bytes]]
) -> Iterator[None]:
    """Draw the sides during the block. Each output gets a process, as PDFium allows no threads."""
    ends = [len(sides) * part // len(outputs) for part in range(len(outputs) + 1)]
    workers = [
        get_context("fork").Process(
            target=viewer.write_raster, args=(order, _SHEETS, sides[start:stop], total, output)
        )
        for (start, stop), output in zip(itertools.pairwise(ends), outputs, strict=True)
        if start < stop
    ]
    for each in workers:
        each.start()
    yield
    for each in workers:
        each.join()
        if each.exitcode:
            raise ChildProcessError


@contextmanager
def _writing_language(order: Order, sides: range, output: IO[bytes]) -> Iterator[None]:
    """Write the sides during the block. Then raise if they are not what the viewer shows."""
    sheets = _SHEETS
    if order.as_pictures:
        viewer.replace_with_pictures(sheets, sides, order)
    elif order.is_gray and not order.is_device_gray and order.target in (PDF, POSTSCRIPT):
        sheets = renderers.rewritten(sheets, "-sColorConversionStrategy=Gray")
    is_redrawn = order.target != PDF or sheets != _SHEETS
    needs_comparing = is_redrawn and order.source == PDF and not order.as_pictures
    threads = ThreadPoolExecutor()
    running = [threads.submit(languages.write, order, sheets, output)]
    if needs_comparing and order.target != POSTSCRIPT:  # PostScript is proofed as it is made.
        running.append(threads.submit(renderers.make_proofs, sheets))
    yield
    wanted = viewer.proofs_of(_SHEETS, sides) if needs_comparing else []
    for each in running:
        each.result()
    if needs_comparing:
        viewer.compare(wanted, renderers.proofs())
