"""Places a PDF's pages on the sides of sheets: chosen, upright, scaled, and in reading order."""

import math
import zlib
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from pikepdf import Dictionary, Matrix, Name, Object, Page, Pdf, Rectangle, Stream

from printers.driverless.converter import annotations, damage
from printers.driverless.converter.drawing import Placed, form, rectangle_in
from printers.driverless.order import ConversionError, Order
from printers.protocol.documents import media
from printers.protocol.documents.formats import JPEG, PDF, RASTERS

_MARGIN = 12  # In points, around a photo or several pages. A single page has margins of its own.
_OVERHANG = 2  # A page that is only this much larger than its paper is that paper, rounded.
# How far each value of orientation-requested turns a photo, anticlockwise.
_PHOTO_TURNS = {3: 0, 4: 90, 5: 270, 6: 180}
_LETTER = Rectangle(0, 0, 612, 792)  # What viewers assume for a page without a size.

Side = dict[str, Any]  # The entries of a PDF's page.


class Leaf(NamedTuple):
    """A page as a viewer shows it: upright, with its lower left corner at the origin."""

    form: Stream
    width: float
    height: float
    group: Object | None  # Names the colour space in which the page's transparency is blended.


class Arranged(NamedTuple):
    order: Order  # With the paper that was chosen.
    sides: list[Side]  # Of one copy. The last may be a blank back.
    printed: int  # How many of those have a page.


def chosen_pages(pdf: Pdf, order: Order) -> dict[int, Page]:
    """Return the pages within the job's ranges, by number."""
    pages = list(pdf.pages)
    numbers: list[int] = []
    for first, last in sorted(order.page_ranges) or [(1, len(pages))]:
        numbers += range(max(first, numbers[-1] + 1 if numbers else 1), min(last, len(pages)) + 1)
    if not numbers:
        raise ConversionError(f"The chosen pages do not exist. The last page is {len(pages)}.")
    return {number: pages[number - 1] for number in numbers}


def arrange(
    pdf: Pdf, pages: dict[int, Page], appearances: dict[int, Placed], order: Order
) -> Arranged:
    """Return the sides of one copy."""
    leaves = []
    for number, page in pages.items():
        with damage.blaming(number):
            leaves.append(_leaf(pdf, page, appearances[number]))
    order = _on_own_paper(order, leaves)
    groups = [leaves[at : at + order.number_up] for at in range(0, len(leaves), order.number_up)]
    printed = len(groups)
    if order.is_two_sided and order.copies > 1 and printed % 2:
        # Each copy begins on a new sheet. In a printer language each is a job, and does so anyway.
        groups += [[]] * (order.target in (PDF, *RASTERS) or not order.is_collated)
    sides = [_side(pdf, order, number, each) for number, each in enumerate(groups, 1)]
    return Arranged(order, sides, printed)


def in_copies(order: Order, sides: list[Side], copies: int) -> list[Side]:
    together = len(sides) if order.is_collated else 1 + order.is_two_sided
    return [
        side for at in range(0, len(sides), together) for side in sides[at : at + together] * copies
    ]


def save(pdf: Pdf, sides: list[Side], path: Path) -> None:
    """Save the PDF with these sides as its pages, and without its scripts or attachments."""
    tree = pdf.make_indirect(Dictionary(Type=Name.Pages, Count=len(sides)))
    tree.Kids = [pdf.make_indirect(Dictionary(Type=Name.Page, Parent=tree, **s)) for s in sides]
    for key in set(pdf.Root.keys()) - {"/Type", "/OCProperties"}:
        del pdf.Root[key]
    pdf.Root.Pages = tree
    pdf.save(path, compress_streams=False, fix_metadata_version=False, min_version="1.4")


def _leaf(pdf: Pdf, page: Page, appearances: Placed) -> Leaf:
    whole = rectangle_in(page.obj.get("/MediaBox")) or _LETTER
    box = rectangle_in(page.obj.get("/CropBox"), within=whole) or whole
    unit = float(page.obj.get("/UserUnit", 1))
    turned = Matrix().scaled(unit, unit).rotated(-annotations.rotation_of(page))
    bounds = turned.transform(box)
    drawn = _as_form(pdf, page, box)
    if appearances:
        drawn = form(pdf, box, *_placed([(drawn, Matrix()), *appearances]))
    drawn.Matrix = (turned @ Matrix().translated(-bounds.llx, -bounds.lly)).as_array()
    return Leaf(drawn, bounds.width, bounds.height, page.obj.get("/Group"))


def _as_form(pdf: Pdf, page: Page, box: Rectangle) -> Stream:
    """Return a page's content as a form, which unlike a page scales together with its patterns."""
    streams = [each for each in damage.contents_of(page) if each.read_raw_bytes().strip()]
    if len(streams) == 1:
        drawn = form(pdf, box, streams[0].read_raw_bytes(), page.resources)
        for key in {"/Filter", "/DecodeParms"} & streams[0].keys():
            drawn[key] = streams[0][key]
    else:
        joined = b"\n".join(each.read_bytes() for each in streams)
        drawn = form(pdf, box, zlib.compress(joined, 1), page.resources)
        drawn.Filter = Name.FlateDecode
    return drawn


def _placed(forms: Placed) -> tuple[bytes, Dictionary]:
    """Return the instructions that draw each form with its matrix, and their resources."""
    lines = (b"q %s cm /F%d Do Q" % (matrix.encode(), at) for at, (_, matrix) in enumerate(forms))
    named = Dictionary({f"/F{at}": each for at, (each, _) in enumerate(forms)})
    return b"\n".join(lines), Dictionary(XObject=named)


def _on_own_paper(order: Order, leaves: list[Leaf]) -> Order:
    """Choose the paper that most pages are made for, unless some need the larger default paper."""

    def area(paper: str) -> int:
        width, height = media.size_of(paper) or (0, 0)
        return width * height

    papers: Counter[str] = Counter()
    for size, count in Counter(media.Size.of_points(*leaf[1:3]) for leaf in leaves).items():
        papers[media.nearest(size, order.other_papers) or order.paper] += count
    usual = max(papers, key=lambda paper: (papers[paper], area(paper)))
    is_default_needed = order.paper in papers or (
        order.number_up > 1 and area(order.paper) > 1.5 * area(usual)
    )
    if usual == order.paper or (is_default_needed and area(order.paper) > area(usual)):
        return order
    return replace(order, paper=usual, size=media.size_of(usual) or order.size)


def _side(pdf: Pdf, order: Order, number: int, leaves: list[Leaf]) -> Side:
    width, height = order.size.in_points()
    if order.target in RASTERS:  # CUPS's clients round the paper down to whole pixels too.
        dpi = order.resolution
        width, height = (each * dpi // 2540 * 72 / dpi for each in order.size)
    across, down = order.turn_of(number)
    to_paper = Matrix(across, 0, 0, down, width / 2, height / 2)
    matrices = _places(order, leaves, width, height) if leaves else []
    content, resources = _placed(
        [(leaf.form, matrix @ to_paper) for leaf, matrix in zip(leaves, matrices, strict=True)]
    )
    side = {"MediaBox": [0, 0, width, height], "Resources": resources}
    # A group on a form would make Ghostscript take the page for transparent, and draw it slowly.
    group = next((leaf.group for leaf in leaves if isinstance(leaf.group, Dictionary)), None)
    return side | {"Contents": pdf.make_stream(content)} | ({"Group": group} if group else {})


def _places(order: Order, leaves: list[Leaf], width: float, height: float) -> list[Matrix]:
    """Return each page's matrix, on paper whose centre is the origin."""
    has_border = order.source == JPEG and order.scaling != "fill" and not order.is_borderless
    margin = _MARGIN if order.number_up > 1 or has_border else 0
    room = width - 2 * margin, height - 2 * margin
    few = max(n for n in range(1, math.isqrt(order.number_up) + 1) if order.number_up % n == 0)
    many = order.number_up // few
    first = leaves[0]
    # The pages are read either with the paper as it is, or turned by a quarter.
    ways = [(0, room), (90, room[::-1])]
    if order.source == JPEG and order.orientation in _PHOTO_TURNS:
        turn = _PHOTO_TURNS[order.orientation]
        ways = [(turn, room[::-1] if turn % 180 else room)]
    _, _, turn, columns, cell_width, cell_height = max(
        (round(min(w / c / first.width, h / r / first.height), 3), -turn, turn, c, w / c, h / r)
        for turn, (w, h) in ways
        for c, r in ((few, many), (many, few))
    )
    rows = order.number_up // columns
    matrices = []
    for at, leaf in enumerate(leaves):
        row, column = divmod(at, columns)
        centre = (column - (columns - 1) / 2) * cell_width, ((rows - 1) / 2 - row) * cell_height
        scale = _scale(order, leaf, cell_width, cell_height)
        in_cell = Matrix().rotated(turn).translated(*centre).scaled(scale, scale)
        matrices.append(in_cell.translated(-leaf.width / 2, -leaf.height / 2))
    return matrices


def _scale(order: Order, leaf: Leaf, width: float, height: float) -> float:
    """Return the factor by which print-scaling (PWG 5100.13) puts a page into this much room."""
    fitting, filling = sorted([width / leaf.width, height / leaf.height])
    if order.number_up > 1 or order.scaling == "fit":
        return fitting
    if order.scaling == "none":
        return 1
    is_borderless_photo = order.is_borderless and order.source == JPEG and order.scaling == "auto"
    if order.scaling == "fill" or is_borderless_photo:
        return filling
    is_larger = leaf.width > width + _OVERHANG or leaf.height > height + _OVERHANG
    return fitting if is_larger or order.source == JPEG else 1
