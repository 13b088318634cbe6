"""What a device gets is rendered, and compared page by page with what a viewer shows."""

import io
import random
import re
import struct
import subprocess
import time
import zlib
from contextlib import nullcontext, suppress
from dataclasses import replace

import pikepdf
import psutil
import pytest
from pikepdf import Dictionary, Name
from PIL import Image, ImageChops, ImageOps

from printers.driverless import conversion
from printers.driverless.converter import renderers, viewer
from printers.jobs import help_desk
from printers.models import Job, Printer, VendorPpd
from printers.protocol import ipp
from printers.protocol.documents import media
from printers.protocol.documents.formats import APPLE_RASTER, JPEG, PDF, POSTSCRIPT, PWG_RASTER
from printers.protocol.ipp import values
from printers.protocol.ipp.codes import GroupTag, Operation, Status, Tag
from printers.protocol.ipp.structures import collection, members_of, number_range, resolutions
from tests.support import marked, pages, rasters
from tests.support.driverless import A4, LETTER, LONG_EDGE, SHORT_EDGE, options, send, sent_to
from tests.support.environment import program, shared
from tests.support.marked import annotated, pdf, sheet, turned, viewed

pytestmark = [pytest.mark.usefixtures("tools"), pytest.mark.one_database]
WIDE = marked.A4[::-1]
RASTER_DEVICE = {
    "pwg-raster-document-resolution-supported": resolutions(100),
    "pwg-raster-document-type-supported": values(Tag.KEYWORD, "sgray_8", "srgb_8"),
    "sides-supported": values(Tag.KEYWORD, "one-sided", LONG_EDGE, SHORT_EDGE),
}


def turning(sheet_back):
    return RASTER_DEVICE | {"pwg-raster-document-sheet-back": values(Tag.KEYWORD, sheet_back)}


@pytest.fixture
def printed(queue, old, modern, socket_device, ipp_device):
    """Return a function that prints to a device of a language, and returns its pages' pictures."""

    def printed(target, document, source=PDF, **given):
        if target in (POSTSCRIPT, PDF):
            language = "pdf" if target == PDF else "postscript"
            name = f"old{len(socket_device.documents)}"
            printer, device = old(name=name, language=language), socket_device
        else:
            urf = {"urf-supported": values(Tag.KEYWORD, "SRGB24", "RS100", "DM1")}
            printer, device = modern([target], RASTER_DEVICE | urf), ipp_device
        job = send(queue, printer, document, source, **{"media": A4} | given)
        assert job.stage == "printed", job.outcome
        read = pages.rendered if device is socket_device else rasters.decoded
        return read(device.documents[-1])

    return printed


def assert_alike(got, wanted):
    differences = [marked.worst_difference(*pair) for pair in zip(got, wanted, strict=True)]
    assert max(differences) < 60, differences


def photo(orientation, mode="RGB", **saving):
    """Return a photo that its EXIF orientation makes the first marked page."""
    undoing = {6: 8, 8: 6}.get(orientation, orientation)
    (picture,) = viewed(pdf())
    picture.getexif()[0x0112] = undoing
    (exif := Image.Exif())[0x0112] = orientation
    stored = ImageOps.exif_transpose(picture).convert(mode)
    stored.save(out := io.BytesIO(), "JPEG", quality=95, exif=exif, **saving)
    return out.getvalue()


def with_pattern(made):
    tile = {"PatternType": 1, "PaintType": 1, "TilingType": 1, "XStep": 200, "YStep": 200}
    cell = made.make_stream(
        b"0 1 1 rg 0 0 100 100 re f", BBox=[0, 0, 200, 200], Resources={}, **tile
    )
    made.pages[0].Resources.Pattern = Dictionary(P=cell)
    made.pages[0].contents_add(b"/Pattern cs /P scn 150 450 600 500 re f")


def with_a_page_left_over(made):
    made.pages[0].contents_add(b"Q Q q q 0 1 1 rg 200 500 100 100 re f")


def with_odd_operand(made):
    made.pages[0].contents_add(b"(odd) w " + WEDGE)


def appearance(content):
    return lambda made: Dictionary(
        N=made.make_stream(
            content,
            Subtype=Name.Form,
            BBox=[0, 0, 300, 120],
            Resources=Dictionary(Font=Dictionary(Helv=marked.FONT)),
        )
    )


def with_appearance(content, **entries):
    return lambda made: {"Subtype": Name.Stamp, "AP": appearance(content)(made), **entries}


BLACK_BOX = {"Subtype": Name.Square, "IC": [0, 0, 0], "Rect": [140, 140, 340, 400]}
WEDGE = b"0 1 1 rg 0 0 m 300 0 l 0 120 l f"
AS_SEEN = lambda seen: [sheet(each) for each in seen]
TURNED = lambda seen: [sheet(turned(each)) for each in seen]
FOUR_SLIDES = lambda seen: [turned(sheet(*seen, size=WIDE, columns=2, rows=2, margin=12))]
UPRIGHT_PHOTO = lambda _: [sheet(*viewed(pdf()), margin=12)]
# A document, its job's options, and the sheets that should come of a viewer's pictures of it.
TABLE = {
    "pages": (pdf(*[marked.A4] * 3), {}, AS_SEEN),
    "landscape": (pdf(WIDE), {}, TURNED),
    "rotated": (pdf(Rotate=270), {}, TURNED),
    "upside down": (pdf(Rotate=-180), {}, AS_SEEN),
    "crop box beyond the page": (pdf(CropBox=[0, 0, 968, 842]), {}, AS_SEEN),
    "cropped": (pdf(CropBox=[400, 800, 60, 100]), {}, lambda seen: [sheet(*seen, scale=1)]),
    "larger, with a pattern": (pdf(marked.A3, change=with_pattern), {}, AS_SEEN),
    "unbalanced": (pdf(marked.A3, change=with_a_page_left_over), {}, AS_SEEN),
    "smaller": (pdf(marked.A5), {}, lambda seen: [sheet(*seen, scale=1)]),
    "in larger units": (pdf(marked.A5, UserUnit=2), {}, AS_SEEN),
    "four slides": (pdf(*[WIDE] * 4), {"number_up": 4}, FOUR_SLIDES),
    "four rotated slides": (pdf(*[marked.A4] * 4, Rotate=90), {"number_up": 4}, FOUR_SLIDES),
    "two to a side, from a range": (
        pdf(*[marked.A4] * 4),
        {"number_up": 2, "page_ranges": number_range(2, 9)},
        lambda seen: [
            turned(sheet(*each, size=WIDE, columns=2, margin=12)) for each in (seen[1:3], seen[3:])
        ],
    ),
    "six slides": (
        pdf(*[WIDE] * 6),
        {"number_up": 6},
        lambda seen: [sheet(*seen, columns=2, rows=3, margin=12)],
    ),
    "copies": (pdf(marked.A4, marked.A4), {"copies": 2}, lambda seen: AS_SEEN(seen) * 2),
    "a black box": (annotated(BLACK_BOX, MediaBox=[-50, 20, 545, 862]), {}, AS_SEEN),
    "stamps above and below a box": (
        annotated(
            with_appearance(WEDGE, Rect=[100, 100, 400, 300]),
            BLACK_BOX,
            with_appearance(WEDGE, Rect=[200, 300, 500, 400]),
            Rotate=90,
        ),
        {},
        TURNED,
    ),
    "for the screen, or hidden": (
        annotated(BLACK_BOX | {"F": 0}, with_appearance(WEDGE, F=6)),
        {},
        lambda _: viewed(pdf()),
    ),
    "a photo": (photo(6), {}, UPRIGHT_PHOTO),
    "a photo that fills the paper": (photo(1), {"print_scaling": "fill"}, lambda _: viewed(pdf())),
    "an odd instruction": (pdf(WIDE, WIDE, change=with_odd_operand), {}, TURNED),
    "a raster": (rasters.pwg(viewed(pdf(marked.A4, marked.A4))), {"copies": 2}, None),
}
slow = lambda *given: pytest.param(*given, marks=pytest.mark.slow)


@pytest.mark.parametrize("target", [POSTSCRIPT, slow(PDF), slow(PWG_RASTER), slow(APPLE_RASTER)])
@pytest.mark.parametrize("case", TABLE)
def test_what_a_viewer_shows_is_what_prints(printed, case, target):
    document, given, sheets_of = TABLE[case]
    if case == "a raster":
        wanted = viewed(pdf(marked.A4, marked.A4)) * 2
        assert_alike(printed(target, document, PWG_RASTER, **given), wanted)
    else:
        source = PDF if document.startswith(b"%PDF") else JPEG
        wanted = sheets_of(viewed(document) if source == PDF else None)
        assert_alike(printed(target, document, source, **given), wanted)


@pytest.mark.parametrize(
    ("orientation", "more"),
    [
        *(slow(each, {}) for each in (1, 2, 3, 4, 5, 7, 8)),
        (5, {"mode": "CMYK"}),
        (0, {"progressive": True, "icc_profile": b"no profile at all"}),
    ],
)
def test_a_photo_prints_upright(printed, orientation, more):
    (got,) = printed(PWG_RASTER, photo(orientation, **more), JPEG)
    inked = lambda picture: picture.convert("L").point(lambda shade: 255 * (shade > 230))
    assert_alike([inked(got)], map(inked, UPRIGHT_PHOTO(None)))


@pytest.mark.parametrize("device", ["pwgraster", "appleraster"])
def test_ghostscripts_rasters_are_read(printed, device):
    source = PWG_RASTER if device == "pwgraster" else APPLE_RASTER
    assert_alike(printed(PDF, pages.raster(device), source), pages.rendered(pages.drawing()))


@pytest.mark.parametrize("target", [slow(POSTSCRIPT), slow(PWG_RASTER)])
def test_pictures_with_odd_colour_profiles_print(printed, target):
    path = shared("corpus/documents/icc_rgb_profiles.pdf")
    wanted = viewed(path.read_bytes())
    assert_alike(printed(target, path.read_bytes(), print_scaling="auto")[:1], AS_SEEN(wanted)[:1])


@pytest.mark.parametrize(
    ("sizes", "paper"),
    [
        ([marked.A5, marked.A4, marked.A4], marked.A4),
        ([marked.A5, marked.A5, marked.A4], marked.A4),
        ([marked.A5, pages.LETTER], pages.LETTER),
        ([marked.A5], marked.A5),
    ],
)
def test_a_cover_does_not_choose_the_paper(queue, old, socket_device, sizes, paper):
    send(queue, old(), document := pdf(*sizes))
    wanted = [sheet(each, size=paper, scale=1) for each in viewed(document)]
    got = pages.rendered(socket_device.documents[0])
    assert got[0].size == paper
    assert_alike(got, wanted)


def test_small_pages_share_the_default_paper(queue, old, socket_device):
    send(queue, old(), pdf(marked.A5, marked.A5), number_up=2)
    assert [each.size for each in pages.rendered(socket_device.documents[0])] == [marked.A4]


def test_pages_share_a_side_on_any_ipp_device(queue, modern, ipp_device):
    printer = modern([PDF], {"number-up-supported": values(Tag.INTEGER, 1, 8)})
    send(queue, printer, pdf(*[marked.A4] * 4), number_up=4)
    send(queue, printer, pdf(*[marked.A4] * 9), number_up=8, page_ranges=number_range(1, 8))
    assert [len(viewed(each)) for each in ipp_device.documents] == [1, 1]


def test_a_scans_thin_lines_survive_a_lower_resolution(printed):
    scan = Image.new("1", (1654, 2339), 1)
    for row in range(100, 2100, 101):
        scan.paste(0, (100, row, 1500, row + 1))
    scan.save(file := io.BytesIO(), "PDF", resolution=200)
    (page,) = printed(PWG_RASTER, file.getvalue())
    column = bytes(page.getpixel((400, y))[0] < 230 for y in range(page.height))
    assert len(re.findall(b"\1+", column)) == 20


@pytest.mark.parametrize("language", ["pdf", slow("pclxl"), slow("pcl5")])
def test_pictures_keep_their_paper_in_each_language(
    queue, old, socket_device, monkeypatch, language
):
    convert = conversion.convert
    as_pictures = lambda read, order, *rest: convert(read, replace(order, as_pictures=True), *rest)
    monkeypatch.setattr(conversion, "convert", as_pictures)
    send(queue, old(language=language), pdf(marked.A5, marked.A5))
    (got,) = socket_device.documents
    if language == "pdf":
        assert_alike(pages.rendered(got), viewed(pdf(marked.A5, marked.A5)))
    else:  # These commands ask for A5.
        assert got.count({"pclxl": b"\xc0\x10\xf8\x25", "pcl5": b"\x1b&l25A"}[language]) >= 1


def test_250_ranges_all_print(queue, old, socket_device):
    ranges = [value for page in range(1, 500, 2) for value in number_range(page, page)]
    job = send(queue, old(language="pdf"), pdf(*[marked.A4] * 500), page_ranges=ranges)
    got = without_job_control(socket_device.documents[0])
    assert (job.pages, len(got.pages)) == (250, 250)


def without_job_control(document):
    return pikepdf.open(io.BytesIO(re.sub(rb"\x1b%-12345X(@PJL[^\n]*\n)*", b"", document)))


@pytest.mark.parametrize("bounds", [(3, 2), (0, 1)])
def test_a_range_that_makes_no_sense_is_refused(queue, old, bounds):
    asked = options(page_ranges=number_range(*bounds))
    answer = queue.call(old(), Operation.PRINT_JOB, pdf(), document_format=PDF, groups=asked)
    assert (answer.code, queue.stages()) == (Status.ATTRIBUTES_NOT_SUPPORTED, [])


# Form fields


def field(value, flags=0, kind=Name.Tx, **more):
    return {"Subtype": Name.Widget, "FT": kind, "T": "field", "V": value, "Ff": flags, **more}


def ink_in_field(page):
    """Return the writing in the place of a field, white on black, without the room around it."""
    scale = page.width / marked.A4[0]
    place = ImageOps.invert(page.convert("L")).crop([n * scale for n in (145, 215, 455, 347)])
    return place.crop(place.point(lambda shade: 255 * (shade > 128)).getbbox() or (0, 0, 1, 1))


def written(*lines):
    """Return Ghostscript's picture of lines of text. A name in braces is a glyph's."""
    shown = (re.sub(r"\{(\w+)\}", r") show /\1 glyphshow (", each) for each in lines)
    moves = "".join(f"155 {580 - 46 * at} moveto ({each}) show " for at, each in enumerate(shown))
    code = f"<</PageSize [595 842]>> setpagedevice /Helvetica-Bold 40 selectfont {moves} showpage"
    picture = pages.ghostscript(code.encode(), "-sDEVICE=pnggray", "-r288")
    return ink_in_field(Image.open(io.BytesIO(picture)))


def unlikeness(one, other):
    """Return the largest difference between two pieces of writing, in a grid of 48 by 12 cells."""
    return ImageChops.difference(
        *(e.resize((48, 12), Image.BOX) for e in (one, other))
    ).getextrema()[1]


def showing(text):
    return appearance(b"BT /Helv 40 Tf 5 70 Td 46 TL %s ET" % text)


SHOWS_TWO = showing(b"(One) Tj (Two) '")
FIELDS = {
    "no appearance": (field("Anna"), False, ["Anna"]),
    "Polish": (field("Łukasz"), True, ["{Lslash}ukasz"]),
    "Russian": (field("Жук"), True, ["{afii10024}{afii10085}{afii10076}"]),
    "two lines": (field("One\r\nSix", 1 << 12), True, ["One", "Six"]),
    "wrapped": (field("Seventeen eighteen", 1 << 12), True, ["Seventeen", "eighteen"]),
    "a right appearance": (lambda m: field("One\rTwo", AP=SHOWS_TWO(m)), True, ["One", "Two"]),
    "a stale appearance": (lambda m: field("Anna", AP=SHOWS_TWO(m)), True, ["Anna"]),
    "a trusted appearance": (lambda m: field("Anna", AP=SHOWS_TWO(m)), False, ["One", "Two"]),
    "a formatted value": (
        lambda m: field("12", AP=showing(b"($12.00) Tj")(m), AA=Dictionary(F=Dictionary())),
        True,
        ["$12.00"],
    ),
    "a password": (field("abc", 1 << 13), True, ["***"]),
    "a choice": (field("b", 1 << 17, Name.Ch, Opt=[["a", "Fig"], ["b", "Pear"]]), True, ["Pear"]),
    "a parent's value": (
        {"Subtype": Name.Widget, "Parent": {"/FT": Name.Tx, "/V": "Bo"}},
        True,
        ["Bo"],
    ),
    "a text box": (
        {"Subtype": Name.FreeText, "Contents": "Łódź", "BS": {"/W": 0}},
        False,
        ["{Lslash}{oacute}d{zacute}"],
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", FIELDS)
def test_a_field_prints_its_value(printed, socket_device, case):
    annotation, is_asked, lines = FIELDS[case]
    printed(POSTSCRIPT, annotated(annotation, asks_for_appearances=is_asked))
    picture = pages.ghostscript(socket_device.documents[0], "-sDEVICE=pnggray", "-r288")
    assert unlikeness(ink_in_field(Image.open(io.BytesIO(picture))), written(*lines)) < 100


def test_writing_with_a_wrong_letter_is_told_apart():
    right = written("{Lslash}ukasz")
    assert min(unlikeness(right, written(each)) for each in ("Lukasz", "?ukasz", "ukasz")) > 100


def test_only_a_ticked_box_gets_a_tick(printed):
    boxes = (field(state, kind=Name.Btn, AS=state) for state in (Name.Yes, Name.Off))
    ticked, empty = (ink_in_field(printed(PDF, annotated(each))[0]) for each in boxes)
    assert (ticked.width > 50, empty.size) == (True, (1, 1))


# What cannot be right


def damaged(alter, part="content"):
    """Return two pages, of which the second has a stream whose stored bytes are altered."""

    def change(made):
        page, noise = made.pages[1], random.Random(1).randbytes(30_000)
        Image.frombytes("L", (150, 200), noise).save(jpeg := io.BytesIO(), "JPEG")
        picture = {"Subtype": Name.Image, "Width": 150, "Height": 200, "BitsPerComponent": 8}
        picture["ColorSpace"] = Name.DeviceGray
        drawing = zlib.compress(page.Contents.read_bytes())
        data, described = {
            "content": (drawing, {}),
            "form": (drawing, {"Subtype": Name.Form, "BBox": [0, 0, 595, 842]}),
            "picture": (zlib.compress(noise), picture),
            "photo": (jpeg.getvalue(), picture | {"Filter": Name.DCTDecode}),
            "JPEG 2000": (noise, picture | {"Filter": Name.JPXDecode}),
            "JBIG2": (noise, picture | {"Filter": Name.JBIG2Decode, "BitsPerComponent": 1}),
        }[part]
        stream = made.make_stream(alter(data), **{"Filter": Name.FlateDecode} | described)
        page.Resources.XObject = Dictionary(X=stream)
        page.Contents = stream if part == "content" else made.make_stream(b"/X Do")

    return pdf(marked.A4, marked.A4, change=change)


def with_cut_appearance(made):
    stamp = with_appearance(WEDGE)(made)
    stamp["AP"].N.write(CUT(zlib.compress(WEDGE)), filter=Name.FlateDecode)
    return stamp


CUT = lambda data: data[: len(data) // 2]
ONE_BYTE = lambda data: data[:9000] + bytes([data[9000] ^ 1]) + data[9001:]
RASTER = rasters.pwg([Image.new("RGB", (20, 20))] * 2)
SECOND_PAGE = "Page 2 of the document is damaged"
BAD = {
    "noise for a page": (damaged(lambda data: data[:2] + b"\xff" * 90), PDF, SECOND_PAGE),
    "a cut page": (damaged(CUT), PDF, SECOND_PAGE),
    "a cut form": (damaged(CUT, "form"), PDF, SECOND_PAGE),
    "a changed picture": (damaged(ONE_BYTE, "picture"), PDF, SECOND_PAGE),
    "a cut photo": (damaged(CUT, "photo"), PDF, SECOND_PAGE),
    "a photo's header": (
        damaged(lambda d: d[:2] + bytes(200) + d[202:], "photo"),
        PDF,
        SECOND_PAGE,
    ),
    "noise as JPEG 2000": (damaged(CUT, "JPEG 2000"), PDF, SECOND_PAGE),
    "noise as JBIG2": (damaged(CUT, "JBIG2"), PDF, SECOND_PAGE),
    "a cut stamp": (annotated(with_cut_appearance), PDF, "Page 1 of the document is damaged"),
    "gibberish": (damaged(lambda _: zlib.compress(b"lorem ipsum 3 dolor")), PDF, SECOND_PAGE),
    "a lost picture": (damaged(lambda _: zlib.compress(b"/Lost Do")), PDF, SECOND_PAGE),
    "a cut file": (pdf(*[marked.A4] * 3).rpartition(b"endstream")[0][:-99], PDF, "cut off"),
    "a cut header": (RASTER[: len(RASTER) // 2 + 100], PWG_RASTER, "cut off"),
    "a dynamic form": (
        pdf(change=lambda made: setattr(made.Root, "NeedsRendering", True)),
        PDF,
        "dynamic form",
    ),
    "letters without a font": (annotated(field("\U00013000")), PDF, "(Egyptian)"),
}


@pytest.mark.parametrize(
    ("case", "language"),
    [
        *((each, "postscript") for each in BAD),
        slow("a cut form", "pclxl"),
        slow("a cut form", "pdf"),
    ],
)
def test_a_job_that_cannot_be_right_fails_with_a_reason(queue, old, socket_device, case, language):
    document, source, words = BAD[case]
    job = send(queue, old(language=language), document, source)
    assert (job.stage, words in job.outcome, socket_device.begun) == ("failed", True, 0), (
        job.outcome
    )


def test_a_damaged_page_can_be_left_out(printed):
    assert_alike(printed(PDF, damaged(CUT), page_ranges=number_range(1, 1)), viewed(pdf()))


@pytest.mark.parametrize("alter", [lambda data: data[:-4], lambda data: data + b"\r\n"])
def test_sloppy_but_whole_data_prints(printed, alter):
    assert_alike(printed(PDF, damaged(alter)), viewed(pdf(marked.A4, marked.A4)))


def test_a_font_without_a_character_map_prints(printed):
    font = subprocess.check_output([program("fc-match"), "-f", "%{file}", "DejaVu Sans"], text=True)

    def change(made):
        with open(font, "rb") as file:  # noqa: PTH123
            unmapped = made.make_stream(file.read().replace(b"cmap", b"cmaq", 1))
        described = Dictionary(FontName=Name.Own, Flags=32, FontFile2=unmapped)
        own = {"Subtype": Name.TrueType, "BaseFont": Name.Own, "FontDescriptor": described}
        made.pages[0].contents_add(b"BT /T 200 Tf 150 480 Td (Ab) Tj ET")
        made.pages[0].Resources.Font.T = Dictionary(
            Type=Name.Font, Encoding=Name.WinAnsiEncoding, **own
        )

    assert_alike(printed(POSTSCRIPT, document := pdf(change=change)), viewed(document))


@pytest.mark.parametrize(
    ("language", "change", "cause"),
    [
        ("postscript", None, ""),
        ("pclxl", None, ""),
        ("postscript", with_odd_operand, "pdftops: Syntax Error"),
        ("pclxl", with_odd_operand, "gs: "),
    ],
)
def test_doubtful_output_is_drawn_again_by_the_viewer(queue, old, caplog, language, change, cause):
    caplog.set_level("INFO")
    assert send(queue, old(language=language), pdf(change=change)).stage == "printed"
    assert (f"as pictures. {cause}" in caplog.text) == bool(cause)


@pytest.mark.parametrize("more", [b"", WEDGE, b"BT /F 10 Tf 200 500 Td (A lost line) Tj ET"])
def test_a_renderers_picture_is_compared_with_the_viewers(tmp_path, more):
    (fuller := tmp_path / "a.pdf").write_bytes(pdf(change=lambda m: m.pages[0].contents_add(more)))
    (plain := tmp_path / "b.pdf").write_bytes(pdf())
    for seen, drawn in ((fuller, plain), (plain, fuller)):
        with pytest.raises(renderers.ComplaintError) if more else nullcontext():
            viewer.compare(seen, 1, renderers.pictures_of(drawn))


@pytest.mark.parametrize("target", [POSTSCRIPT, PWG_RASTER])
def test_russian_without_its_font_prints(printed, target):
    def change(made):
        letters = [1, Name("/afii10024"), Name("/afii10085"), Name("/afii10076")]
        made.pages[0].Resources.Font.R = Dictionary(marked.FONT)
        made.pages[0].Resources.Font.R.Encoding = Dictionary(Differences=letters)
        made.pages[0].contents_add(b"BT /R 100 Tf 160 520 Td <010203> Tj ET")

    (page,) = printed(target, pdf(change=change))
    assert unlikeness(ink_in_field(page), written("{afii10024}{afii10085}{afii10076}")) < 150


def test_japanese_without_its_font_prints(printed):
    def change(made):
        collection = Dictionary(Registry="Adobe", Ordering="Japan1", Supplement=2)
        named = {"Type": Name.Font, "BaseFont": Name("/MS-Gothic")}
        described = Dictionary(Type=Name.FontDescriptor, FontName=named["BaseFont"], Flags=4)
        part = Dictionary(
            Subtype=Name.CIDFontType2, CIDSystemInfo=collection, FontDescriptor=described, **named
        )
        made.pages[0].Resources.Font.J = Dictionary(
            Subtype=Name.Type0, Encoding=Name("/UniJIS-UCS2-H"), DescendantFonts=[part], **named
        )
        made.pages[0].contents_add(b"BT /J 100 Tf 160 520 Td <65E5672C> Tj ET")

    (page,) = printed(PWG_RASTER, pdf(change=change))
    assert ink_in_field(page).width > page.width / 4


# Raster devices

FLIP, MIRROR, TURN = Image.FLIP_TOP_BOTTOM, Image.FLIP_LEFT_RIGHT, Image.ROTATE_180
# From the table in PWG 5102.4: how a back side is stored, and the header's two transforms.
BACKS = [
    ("normal", LONG_EDGE, None, (1, 1)),
    ("flipped", LONG_EDGE, FLIP, (1, -1)),
    ("flipped", SHORT_EDGE, MIRROR, (-1, 1)),
    ("rotated", LONG_EDGE, TURN, (-1, -1)),
    slow("rotated", SHORT_EDGE, None, (1, 1)),
    slow("manual-tumble", LONG_EDGE, None, (1, 1)),
    slow("manual-tumble", SHORT_EDGE, TURN, (-1, -1)),
]


def front_and_back(how):
    front, back = viewed(pdf(marked.A4, marked.A4))
    return [front, back if how is None else back.transpose(how)]


@pytest.mark.parametrize(("sheet_back", "sides", "how", "transforms"), BACKS)
def test_back_sides_are_turned_once(queue, modern, ipp_device, sheet_back, sides, how, transforms):
    printer, wanted = modern([PWG_RASTER], turning(sheet_back)), front_and_back(how)
    send(queue, printer, pdf(marked.A4, marked.A4), media=A4, sides=sides)
    raster = rasters.pwg(wanted, True, sides == SHORT_EDGE)
    send(queue, printer, raster, PWG_RASTER, media=A4, sides=sides, copies=2)
    from_pdf, from_raster = map(rasters.decoded, ipp_device.documents)
    assert_alike(from_pdf + from_raster, wanted * 3)
    headers = [struct.unpack_from(">ii", each.info["header"], 456) for each in from_pdf]
    assert headers == [(1, 1), transforms]


def test_a_pdf_device_gets_the_clients_back_sides_upright(queue, modern, ipp_device):
    raster = rasters.pwg(front_and_back(FLIP), two_sided=True)
    send(queue, modern([PDF], turning("flipped")), raster, PWG_RASTER, media=A4, sides=LONG_EDGE)
    assert_alike(viewed(ipp_device.documents[0]), front_and_back(None))
    assert "wprn-sheet-back" not in sent_to(ipp_device).operation_group.attributes


def test_a_raster_that_is_moved_is_turned_for_its_new_device(queue, modern, old, socket_device):
    printer = modern([PWG_RASTER], turning("rotated"), holds_jobs=True)
    raster, asked = rasters.pwg(front_and_back(TURN), two_sided=True), options(sides=LONG_EDGE)
    help_desk.move(queue.add(printer, raster, document_format=PWG_RASTER, groups=asked), old())
    queue.run()
    assert_alike(pages.rendered(socket_device.documents[0]), front_and_back(None))


def test_a_two_sided_default_turns_a_one_sided_raster(queue, modern, ipp_device):
    printer = modern([PWG_RASTER], turning("rotated"), duplex="long-edge")
    send(queue, printer, rasters.pwg(front_and_back(None)), PWG_RASTER, media=A4)
    assert_alike(rasters.decoded(ipp_device.documents[0]), front_and_back(TURN))


def test_uncollated_copies_keep_each_sheet_whole(queue, modern, ipp_device):
    handling = "separate-documents-uncollated-copies"
    more = RASTER_DEVICE | {"multiple-document-handling-supported": values(Tag.KEYWORD, handling)}
    given = {"media": A4, "copies": 2, "sides": LONG_EDGE, "multiple_document_handling": handling}
    send(queue, modern([PWG_RASTER], more), document := pdf(*[marked.A4] * 3), **given)
    one, two, three = viewed(document)
    wanted = [one, two, one, two, three, sheet(), three, sheet()]
    assert_alike(rasters.decoded(ipp_device.documents[0]), wanted)


@pytest.mark.parametrize("size", [None, media.Size(10000, 17000)])
def test_a_tray_and_a_type_of_paper_reach_the_device(queue, modern, ipp_device, size):
    members = {
        "media-source": values(Tag.KEYWORD, "manual"),
        "media-type": values(Tag.KEYWORD, "labels"),
    }
    more = {f"{name}-supported": items for name, items in members.items()}
    more["media-col-supported"] = values(Tag.KEYWORD, "media-size", *members)
    asked = collection(members | {"media-size": collection(size.as_members()) if size else []})
    send(queue, modern([PWG_RASTER], RASTER_DEVICE | more), pdf(), media_col=asked)
    sent, wanted = sent_to(ipp_device).group(GroupTag.JOB).attributes, size or media.size_of(LETTER)
    assert members.items() <= members_of(sent["media-col"]).items()
    assert (media.size_in(sent["media-col"]), "media" in sent) == (wanted, False)
    (page,) = rasters.decoded(ipp_device.documents[0])
    assert page.size == tuple(each * 100 // 2540 for each in wanted)


def test_a_raw_printer_says_that_it_has_no_such_tray(queue, old):
    asked = options(media_col=collection({"media-source": values(Tag.KEYWORD, "manual")}))
    answer = queue.call(old(), Operation.VALIDATE_JOB, document_format=PDF, groups=asked)
    assert list(answer.group(GroupTag.UNSUPPORTED).attributes) == ["media-col"]


# Finishing

STAPLE = values(Tag.ENUM, 4)


@pytest.mark.parametrize("most_copies", [1, 99])
def test_copies_are_never_stapled_as_one_set(queue, modern, ipp_device, most_copies):
    more = {
        "finishings-supported": values(Tag.ENUM, 3, 4),
        "copies-supported": number_range(1, most_copies),
    }
    printer = modern([PWG_RASTER], RASTER_DEVICE | more)
    job = send(queue, printer, pdf(), copies=2, finishings=STAPLE)
    if most_copies == 1:
        assert ("as one set" in job.outcome, ipp_device.documents) == (True, [])
    else:
        assert sent_to(ipp_device).group(GroupTag.JOB).number("copies") == 2
        assert (len(rasters.decoded(ipp_device.documents[0])), job.pages) == (1, 2)


def test_a_ppds_finishings_are_offered_and_sent_with_each_copy(queue, old, socket_device):
    finishings = '{"4": "<</Staple 3>> setpagedevice", "5": "@PJL SET PUNCH=ON<0A>"}'
    # A release stored other keys, too.
    content = f'{{"maker": "Any", "job_control_options": [], "finishings": {finishings}}}'
    printer = old()
    Printer.objects.update(vendor_ppd=VendorPpd.objects.create(pk="key", content=content))
    told = queue.call(printer, Operation.GET_PRINTER_ATTRIBUTES, version=(2, 0))
    offered = told.group(GroupTag.PRINTER).attributes["finishings-supported"]
    assert offered == values(Tag.ENUM, 3, 4, 5)
    send(queue, printer, pdf(), copies=2, finishings=values(Tag.ENUM, 4, 5))
    opening = b"\x1b%-12345X@PJL\n@PJL SET PUNCH=ON\n@PJL ENTER LANGUAGE=POSTSCRIPT\n%!PS"
    (got,) = socket_device.documents
    assert (got.count(opening), got.count(b"<</Staple 3>>"), len(pages.rendered(got))) == (2, 2, 2)


def test_a_raw_printer_without_the_code_says_that_it_will_not_staple(queue, old):
    asked = options(finishings=STAPLE)
    answer = queue.call(old(), Operation.PRINT_JOB, pdf(), document_format=PDF, groups=asked)
    assert answer.code == Status.OK_IGNORED_ATTRIBUTES
    assert list(answer.group(GroupTag.UNSUPPORTED).attributes) == ["finishings"]


# Size


@pytest.mark.slow
def test_a_thousand_pages_print_in_flat_memory(queue, modern, ipp_device, monkeypatch):
    monkeypatch.setattr("tests.support.queue.PATIENCE", 300)
    printer = modern(
        [PWG_RASTER], RASTER_DEVICE | {"pwg-raster-document-resolution-supported": resolutions(150)}
    )
    peaks = []
    for count in (20, 1000):
        used = [0]

        def note_memory(used=used):
            with suppress(psutil.Error):
                ours = (p for p in psutil.Process().children(True) if p.nice() == 19)
                used.append(sum(each.memory_info().rss for each in ours))
            time.sleep(0.1)
            return queue.is_done()

        job = queue.add(printer, pdf(*[marked.A4] * count), document_format=PDF)
        queue.run(note_memory)
        assert ipp_device.documents[-1].count(b"PwgRaster\0") == count
        assert Job.objects.get(pk=job.pk).pages == count
        peaks.append(max(used))
    assert peaks[1] < peaks[0] + 50e6


@pytest.mark.slow
def test_eleven_pages_print_on_a_recorded_photo_printer(queue, modern, ipp_device):
    recorded = ipp.decode([shared("corpus/devices/ipp/Canon_TS6000.bin").read_bytes()])
    printer = modern([], recorded.group(GroupTag.PRINTER).attributes)
    job = send(queue, printer, pdf(*[marked.A4] * 11))
    assert (job.stage, ipp_device.documents[0].count(b"PwgRaster\0")) == ("printed", 11)
