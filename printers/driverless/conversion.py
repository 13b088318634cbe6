"""Runs the steps that convert a client's document to a device's language."""

import asyncio
import logging
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import IO, NamedTuple

from printers.driverless import languages, sandbox
from printers.driverless.languages import Order
from printers.driverless.sandbox import FILTERS, ConversionError, ProgramError
from printers.protocol.documents import media
from printers.protocol.documents.formats import JPEG, NAMES, PCL5, PCLXL, PDF, POSTSCRIPT, RASTERS

logger = logging.getLogger(__name__)

LONGEST_SECONDS = 600
_PICTURE_MARGIN = 12  # In points. A PDF's pages have margins of their own.
_FILTER_SCALING = {"auto": "auto-fit"}  # With no margins, the filters' "auto" would crop a page.


class Converted(NamedTuple):
    """The device is sent `opening`, the file and `closing`, and all of that `repeats` times."""

    file: IO[bytes]
    opening: bytes
    closing: bytes
    repeats: int
    pages: int  # Includes copies.


async def convert(document: IO[bytes], order: Order) -> Converted:
    """Return the converted document, whose file the caller closes."""
    try:
        async with asyncio.timeout(LONGEST_SECONDS):
            with ExitStack() as files:
                return await _Conversion(order, files).run(document)
    except TimeoutError:
        note = f"Converting the document took over {LONGEST_SECONDS} seconds. Print it in parts."
        raise ConversionError(note) from None
    except ProgramError as error:
        if "Incorrect password" in error.log:
            note = "The PDF is protected by a password. Open it, and print it from the viewer."
            raise ConversionError(note, "document-password-error") from error
        messages = [each for each in error.log.splitlines() if not each.startswith("DEBUG")]
        logger.warning(
            "A %s document could not be converted. The converter's last messages: %r",
            NAMES[order.source],
            messages[-3:],
        )
        raise


def _within(ranges: tuple[tuple[int, int], ...], pages: int) -> Iterator[tuple[int, int]]:
    """Yield the page ranges, cut to the document's length and with no page twice."""
    done = 0
    for first, last in sorted(ranges) or [(1, pages)]:
        first = max(first, done + 1)
        last = min(last, pages)
        if first <= last:
            yield first, last
            done = last


class _Conversion:
    """One document's conversion. `files` closes the file that each step makes."""

    def __init__(self, order: Order, files: ExitStack) -> None:
        self._order = order
        self._files = files

    async def run(self, document: IO[bytes]) -> Converted:
        pdf = await self._as_pdf(document)
        pages, size = await self._measure(pdf)
        if size and (own := media.nearest(size, self._order.other_papers)):
            self._order = replace(self._order, paper=own, size=media.size_of(own) or size)
        order = self._order
        chosen = sum(last - first + 1 for first, last in _within(order.page_ranges, pages))
        if not chosen:
            raise ConversionError(f"The chosen pages do not exist. The last page is {pages}.")
        # In PostScript and PCL each copy is a whole job, so one copy is converted and then
        # repeated.
        repeats = order.copies if order.target in (POSTSCRIPT, PCL5, PCLXL) else 1
        is_landscape = bool(size and size.width > size.height)
        arranged = await self._arrange(pdf, order.copies // repeats, is_landscape)
        sides = math.ceil(chosen / order.number_up)  # Without the blank backs between copies.
        result = await self._in_target_language(arranged, sides * order.copies // repeats)
        # The stack closes every step's file, so the caller gets a descriptor of its own.
        kept = os.fdopen(os.dup(result.fileno()), "rb")
        kept.seek(0)
        return Converted(kept, *languages.job_control(order), repeats, sides * order.copies)

    async def _as_pdf(self, document: IO[bytes]) -> IO[bytes]:
        order = self._order
        if order.source == JPEG:
            options = [f"print-scaling={'fill' if order.scaling == 'fill' else 'fit'}"]
            if order.orientation:
                options.append(f"orientation-requested={order.orientation}")
            pdf, log = await self._filter("imagetopdf", document, options, _PICTURE_MARGIN)
            if "Premature end" in log:  # The filter would print the missing part in grey.
                raise ProgramError(log)
            return pdf
        return await self._from_raster(document) if order.source in RASTERS else document

    async def _from_raster(self, document: IO[bytes]) -> IO[bytes]:
        """Convert a raster to PDF, and fail if the raster is truncated.

        rastertopdf does not notice truncation, so a tiny page is appended first. If the tiny page
        does not come out last, a truncated page before it has swallowed its bytes.
        """
        order = self._order
        end = document.seek(0, os.SEEK_END)
        document.write(languages.end_mark(order.source))
        document.flush()
        pdf, log = await self._filter("rastertopdf", document, ppd=b"")
        pages, _ = await self._measure(pdf)
        if pages < 2 or (await self._measure(pdf, pages))[1] != languages.END_MARK_SIZE:
            raise ProgramError(log)
        if not order.page_ranges:
            self._order = replace(order, page_ranges=((1, pages - 1),))
            return pdf
        document.truncate(end)
        return (await self._filter("rastertopdf", document, ppd=b""))[0]

    async def _measure(self, pdf: IO[bytes], page: int = 1) -> tuple[int, media.Size | None]:
        """Return the PDF's number of pages, and the size of the given page."""
        output, log = await sandbox.run(
            ["pdfinfo", "-f", str(page), "-l", str(page), "fd://0"], pdf
        )
        with output:
            output.seek(max(sandbox.size_of(output) - 4096, 0))
            info = output.read().decode(errors="replace")
        # The last match counts, because the document's own title comes first and may say anything.
        counts = re.findall(r"^Pages: +([0-9]{1,9})$", info, re.MULTILINE)
        sizes = re.findall(
            r"^Page [ 0-9]*size: +([0-9.]{1,12}) x ([0-9.]{1,12}) pts", info, re.MULTILINE
        )
        if not counts or not int(counts[-1]):
            raise ProgramError(log)
        return int(counts[-1]), media.Size.of_points(*map(float, sizes[-1])) if sizes else None

    async def _arrange(self, pdf: IO[bytes], copies: int, is_landscape: bool) -> IO[bytes]:
        """Apply the page ranges, scaling, pages per side and copies to a PDF."""
        order = self._order
        scaling = f"print-scaling={_FILTER_SCALING.get(order.scaling, order.scaling)}"
        ranges = ",".join(f"{first}-{last}" for first, last in order.page_ranges)
        options = [scaling]
        if ranges:
            options.append(f"page-ranges={ranges}")
        if order.number_up > 1:
            # Select the pages in a run of their own, because with number-up the ranges would count
            # sheets. That run also turns every page upright.
            pdf, _ = await self._filter("pdftopdf", pdf, options)
            options = [scaling, f"number-up={order.number_up}"]
            if is_landscape:
                options.append("number-up-layout=btlr")
        options.append("Collate=true")
        if copies > 1 and order.sides != "one-sided":  # Each copy then starts on a new sheet.
            options += [f"sides={order.sides}", "cupsEvenDuplex=true"]
        return (await self._filter("pdftopdf", pdf, options, copies=copies))[0]

    async def _in_target_language(self, pdf: IO[bytes], pages: int) -> IO[bytes]:
        order = self._order
        if order.target == POSTSCRIPT:
            options = languages.postscript_options(order)
            ppd = languages.postscript_ppd(order)
            return (await self._filter("pdftops", pdf, options, ppd=ppd))[0]
        if order.target in RASTERS:
            ppd = languages.raster_ppd(order)
            final = "application/vnd.cups-raster"
            raster, _ = await self._filter("gstoraster", pdf, ppd=ppd, final=final)
            return (await self._filter("rastertopwg", raster, ppd=ppd, final=order.target))[0]
        if order.target == PDF and not order.is_gray:
            return pdf
        output, log = await sandbox.run(languages.ghostscript_command(order), pdf)
        self._files.enter_context(output)
        # Ghostscript can stop early and still report success, so look for the last page.
        if not re.search(rf"^Page {pages}$", log, re.MULTILINE):
            raise ProgramError(log)
        if order.target == PCL5:
            languages.set_pcl5_sides(output, order)
        return output

    async def _filter(
        self,
        name: str,
        input_file: IO[bytes],
        options: list[str] = [],  # noqa: B006  It is never changed.
        margin: int = 0,
        *,
        copies: int = 1,
        ppd: bytes | None = None,
        final: str = PDF,
    ) -> tuple[IO[bytes], str]:
        """Run a filter as cupsd would: with a job's number, user, title, copies and options."""
        program = [str(FILTERS / name), "1", "WPRN", "WPRN", str(copies), " ".join(options)]
        environment = {
            "CONTENT_TYPE": self._order.source if name.startswith(("image", "raster")) else PDF,
            "FINAL_CONTENT_TYPE": final,
            "CUPS_SERVERBIN": str(FILTERS.parent),
        }
        ppd = languages.plain_ppd(self._order, margin) if ppd is None else ppd
        output, log = await sandbox.run(program, input_file, ppd, environment)
        return self._files.enter_context(output), log
