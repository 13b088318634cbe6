"""Finds what each annotation looks like in print, and draws those that do not say."""

from pathlib import Path

import pikepdf
from pikepdf import AnnotationFlag, Array, Dictionary, Matrix, Name, Object, Page, Pdf, Stream

from printers.driverless.converter import damage, fields, renderers
from printers.driverless.converter.drawing import Placed, dictionary_in, numbers_in, rectangle_in

# The kinds that viewers draw from their properties, besides form fields and text boxes.
_SHAPES = (
    *("/Square", "/Circle", "/Line", "/Polygon", "/PolyLine", "/Ink", "/Link", "/Stamp", "/Text"),
    *("/Highlight", "/Underline", "/StrikeOut", "/Squiggly"),
)
# These lead back to pages or to other annotations, and do not change how an annotation looks.
_LINKS = {"/P", "/Parent", "/Popup", "/IRT", "/A", "/AA", "/Dest", "/AP", "/OC", "/F"}


def rotation_of(page: Page) -> int:
    """Return how far a viewer turns the page clockwise."""
    degrees = int(page.obj.get("/Rotate", 0))
    return 0 if degrees % 90 else degrees % 360


def printed_on(pdf: Pdf, pages: dict[int, Page]) -> dict[int, Placed]:
    """Return, for each page's number, its annotations' appearances and where each goes."""
    placed: dict[int, Placed] = {number: [] for number in pages}
    left_to_ghostscript = []
    for number, page in pages.items():
        listed = page.obj.get("/Annots")
        for annotation in filter(_prints, listed if isinstance(listed, Array) else ()):
            kind, drawn = annotation.get("/Subtype"), _own_appearance(annotation)
            if kind == Name.Widget and (drawn is None or fields.is_stale(pdf, annotation, drawn)):
                drawn = fields.widget(pdf, annotation)
            elif kind == Name.FreeText and drawn is None:
                drawn = fields.free_text(pdf, annotation)
            elif drawn is None and str(kind) in _SHAPES:
                left_to_ghostscript.append((number, len(placed[number]), annotation))
                continue
            if drawn is not None and (matrix := _place(pdf, page, annotation, drawn)) is not None:
                placed[number].append((_in_layer(drawn, annotation), matrix))
    if left_to_ghostscript:
        drawings = _drawn_by_ghostscript(pdf, [(pages[n], a) for n, _, a in left_to_ghostscript])
        for number, at, annotation in reversed(left_to_ghostscript):
            placed[number].insert(at, (_in_layer(drawings.pop(), annotation), Matrix()))
    return placed


def _prints(annotation: Object) -> bool:
    flags = annotation.get("/F") if isinstance(annotation, Dictionary) else None
    mask = AnnotationFlag.print | AnnotationFlag.hidden
    if not isinstance(flags, int) or flags & mask != AnnotationFlag.print:
        return False
    if annotation.get("/Subtype") == Name.Link and "/AP" not in annotation:
        border = numbers_in(annotation.get("/Border"))[2:3] or [0]
        return bool(dictionary_in(annotation, "/BS").get("/W", border[0]))
    return True


def _own_appearance(annotation: Object) -> Stream | None:
    normal = dictionary_in(annotation, "/AP").get("/N")
    if isinstance(normal, Dictionary):  # It has an appearance for each state, such as on and off.
        state = annotation.get("/AS") or fields.inherited(annotation, "/V")
        normal = normal.get(state) if isinstance(state, Name) else None
    return normal if isinstance(normal, Stream) else None


def _place(pdf: Pdf, page: Page, annotation: Object, drawn: Stream) -> Matrix | None:
    """Return the matrix that fits an appearance into its annotation: PDF 32000-1, 12.5.5."""
    target, box = rectangle_in(annotation.get("/Rect")), rectangle_in(drawn.get("/BBox"))
    if not target or not box:
        return None
    drawn.Subtype = Name.Form
    if "/Resources" not in drawn:
        drawn.Resources = dictionary_in(dictionary_in(pdf.Root, "/AcroForm"), "/DR")
    if len(own := numbers_in(drawn.get("/Matrix"))) == 6:
        box = Matrix(*own).transform(box)
    if not box.width or not box.height:
        return None
    # An annotation that does not turn with its page hangs from its upper left corner.
    is_fixed = int(annotation.F) & AnnotationFlag.no_rotate
    corner = Matrix().translated(target.llx, target.ury).rotated(rotation_of(page) * bool(is_fixed))
    scaled = corner.scaled(target.width / box.width, target.height / box.height)
    return scaled.translated(-box.llx, -box.ury)


def _in_layer(drawn: Stream, annotation: Object) -> Stream:
    """Make the appearance print only if its annotation's layer does."""
    if "/OC" in annotation:
        drawn.OC = annotation.OC
    return drawn


def _drawn_by_ghostscript(pdf: Pdf, annotations: list[tuple[Page, Object]]) -> list[Stream]:
    """Return a drawing of each annotation, in the coordinates of its page."""
    blank, path = Pdf.new(), Path("/tmp/annotations.pdf")
    corners = []
    for page, annotation in annotations:
        bare = Dictionary({k: v for k, v in annotation.items() if k not in _LINKS})
        bare.F = int(AnnotationFlag.print)
        sheet = blank.add_blank_page()
        del sheet.obj.Contents
        sheet.obj.Annots = [blank.copy_foreign(pdf.make_indirect(bare))]
        if box := rectangle_in(page.obj.get("/MediaBox")):
            sheet.obj.MediaBox = box.as_array()
        corners.append((box.llx, box.lly) if box else (0, 0))
    blank.save(path)
    drawings = []
    source = pikepdf.open(renderers.rewritten(path))
    for sheet, corner in zip(source.pages, corners, strict=True):
        drawn = pdf.make_stream(
            b"\n".join(each.read_bytes() for each in damage.contents_of(sheet)),
            Subtype=Name.Form,
            BBox=numbers_in(sheet.mediabox),
            Matrix=Matrix().translated(*corner).as_array(),
            Resources=pdf.copy_foreign(source.make_indirect(sheet.resources)),
        )
        drawings.append(drawn)
    return drawings
