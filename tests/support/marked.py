"""PDFs whose pages have a top, a left and a number, and a viewer's pictures of them."""

import io

import pikepdf
import pypdfium2
from pikepdf import Dictionary, Name
from PIL import Image, ImageChops

A4, A5, A3 = (595, 842), (420, 595), (842, 1191)
FONT = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name("/Helvetica-Bold"))


# Each viewer has its own Helvetica, so the large number is made of the seven bars of a display.
_BARS = {
    "a": "0 200 140 25",
    "g": "0 100 140 25",
    "d": "0 0 140 25",
    "f": "0 100 25 125",
    "b": "115 100 25 125",
    "e": "0 0 25 125",
    "c": "115 0 25 125",
}
_DIGITS = "abcdef bc abged abgcd fgbc afgcd afgecd abc abcdefg abfgcd"


def _digit(number):
    bars = " ".join(f"{_BARS[each]} re" for each in _DIGITS.split()[number])
    return f"q 1 0 0 1 160 150 cm {bars} f Q"


def pdf(*sizes, change=None, **entries):
    """Red is top left, green top right and blue bottom left. `change` gets the PDF to alter it."""
    made = pikepdf.new()
    for number, (width, height) in enumerate(sizes or [A4], 1):
        page = made.add_blank_page(page_size=(width, height))
        right, top = width - 130, height - 130
        page.Contents = made.make_stream(
            f"1 0 0 rg 30 {top} 100 100 re f 0 1 0 rg {right} {top} 100 100 re f "
            f"0 0 1 rg 30 30 100 100 re f 0 g {_digit(number % 10)} "
            f"BT /F 12 Tf 150 60 Td (Page {number}) Tj ET".encode()
        )
        page.Resources = Dictionary(Font=Dictionary(F=FONT))
        for key, value in entries.items():
            page[f"/{key}"] = value
    if change:
        change(made)
    made.save(out := io.BytesIO())
    return out.getvalue()


def annotated(*annotations, asks_for_appearances=False, **entries):
    """Return a page with these annotations. One that is a function is first given the PDF."""

    def change(made):
        usual = {"Type": Name.Annot, "F": 4, "Rect": [150, 500, 450, 620]}
        given = (each(made) if callable(each) else each for each in annotations)
        made.pages[0].Annots = [made.make_indirect(Dictionary(**usual | each)) for each in given]
        made.Root.AcroForm = Dictionary(
            Fields=[each for each in made.pages[0].Annots if each.Subtype == Name.Widget],
            NeedAppearances=asks_for_appearances,
            DA="/Helv 40 Tf 0 g",
            DR=Dictionary(Font=Dictionary(Helv=FONT)),
        )

    return pdf(change=change, **entries)


def viewed(document):
    """Return the pages as Chrome's viewer shows them, with one pixel for each point."""
    opened = pypdfium2.PdfDocument(document)
    return [each.render().to_pil().convert("RGB") for each in opened]


def sheet(*pictures, size=A4, columns=1, rows=1, margin=0, scale=None):
    """Return paper on which each picture is in the middle of its cell, in reading order."""
    paper = Image.new("RGB", size, "white")
    width, height = (size[0] - 2 * margin) / columns, (size[1] - 2 * margin) / rows
    for at, picture in enumerate(pictures):
        factor = scale or min(width / picture.width, height / picture.height)
        placed = picture.resize([round(each * factor) for each in picture.size], Image.BOX)
        left = margin + (at % columns + 0.5) * width - placed.width / 2
        top = margin + (at // columns + 0.5) * height - placed.height / 2
        paper.paste(placed, (round(left), round(top)))
    return paper


def turned(picture):
    return picture.rotate(90, expand=True)


def worst_difference(one, other):
    """Return how much the most different square of about 15 points differs, from 0 to 255."""
    assert abs(one.width / one.height - other.width / other.height) < 0.01
    small = (each.convert("RGB").resize((40, 56), Image.BOX) for each in (one, other))
    return max(high for _, high in ImageChops.difference(*small).getextrema())
