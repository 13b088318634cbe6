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
    annotations,
    damage,
    languages,
    layout,
    lettering,
    renderers,
    sources,
    survey,
    viewer,
)
from printers.driverless.converter.renderers import ComplaintError
from printers.driverless.order import ConversionError, Converted, Order
from printers.protocol.documents import raster
from printers.protocol.documents.formats import PDF, POSTSCRIPT, RASTERS

_SHEETS, _SAMPLES = Path("/tmp/sheets.pdf"), Path("/tmp/samples.pdf")
_MOST_SAMPLES = 100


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
    appearances = annotations.printed_on(pdf, pages)
    order, sides, printed = layout.arrange(pdf, pages, appearances, order)
    # The output of one copy is sent again for the others, unless the copies must be in one PDF.
    repeats = order.copies if order.is_collated and order.target != PDF else 1
    every_side = layout.in_copies(order, sides, order.copies // repeats)
    layout.save(pdf, every_side, _SHEETS)
    fonts = survey.fonts_of(pages)
    is_rewritten = _supply_fonts(survey.missing_fonts(fonts), order)
    numbers, total = range(1, len(every_side) + 1), len(every_side) * repeats
    if order.target in RASTERS:
        writing, opening = (
            _writing_raster(order, numbers, total, outputs),
            raster.opening(order.target, total),
        )
    else:
        writing, opening = _writing_language(order, numbers, outputs[0]), b""
    with writing:
        is_checked = order.source != PDF or order.as_pictures  # On opening, or in the first try.
        used = [] if is_checked else damage.check(pdf, pages, appearances)
        if used and _is_redrawn(order) and not is_rewritten:
            if order.target == POSTSCRIPT and survey.has_unmapped_font(fonts):
                raise ComplaintError("A TrueType font has no character map")
            firsts = {at // order.number_up for at in survey.samples(used)}
            chosen = sorted(firsts)[:_MOST_SAMPLES]
            layout.save(pdf, [sides[at] for at in chosen], _SAMPLES)
            _try_out(order, _SAMPLES, len(chosen))
    return Converted(opening.decode("latin-1"), repeats, printed * order.copies)


def _supply_fonts(kinds: set[str], order: Order) -> bool:
    """Have Ghostscript embed the server's fonts if letters would be lost. Return whether it has."""
    letters = viewer.undrawable_letters(_SHEETS) if kinds else set()
    if letters and "Identity" in kinds:  # Only the font itself knows what its numbers stand for.
        raise lettering.no_font("".join(letters))
    lettering.require_fonts_for(letters)
    # Few devices have Chinese, Japanese or Korean fonts.
    is_needed = bool(letters or (order.target == PDF and kinds - {"Simple", "Identity"}))
    if is_needed:
        renderers.rewritten(_SHEETS).replace(_SHEETS)
    return is_needed


def _needs_graying(order: Order) -> bool:
    return order.is_gray and not order.is_device_gray and order.target in (PDF, POSTSCRIPT)


def _is_redrawn(order: Order) -> bool:
    """Return whether Ghostscript or Poppler draws the document, and may get it wrong."""
    return order.target not in RASTERS and (order.target != PDF or _needs_graying(order))


def _in_its_colors(order: Order, pdf: Path) -> Path:
    graying = "-sColorConversionStrategy=Gray"
    return renderers.rewritten(pdf, graying) if _needs_graying(order) else pdf


def _try_out(order: Order, samples: Path, count: int) -> None:
    """Convert the sample sides as the job is converted. Raise unless they look as in the viewer."""
    converted = _in_its_colors(order, samples)
    if order.target == POSTSCRIPT:
        chunks = renderers.as_postscript(converted, order.ppd.level, renderers.PROOF_DPI)
        with (converted := samples.with_suffix(".ps")).open("wb") as file:
            file.writelines(chunks)
    viewer.compare(samples, count, renderers.pictures_of(converted))


@contextmanager
def _writing_language(order: Order, sides: range, output: IO[bytes]) -> Iterator[None]:
    """Write the sides in a printer language during the block."""

    def write() -> None:
        if order.as_pictures:
            languages.write(order, viewer.pictures_as_postscript(_SHEETS, sides, order), output)
        else:
            languages.write(order, _in_its_colors(order, _SHEETS), output)

    writing = ThreadPoolExecutor().submit(write)
    yield
    writing.result()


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
