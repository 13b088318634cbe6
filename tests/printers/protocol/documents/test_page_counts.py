import io
import subprocess

import pytest

from printers.protocol.documents.page_counts import count_pages
from tests.support.documents import apple_raster, pdf, postscript, pwg_raster
from tests.support.environment import program

UEL = b"\x1b%-12345X"
PICTURE = b"%%BeginDocument: a.eps\n%%Pages: 9\n%%Page: 1 1\n%%EndDocument\n"


def counted(document):
    return count_pages(io.BufferedReader(io.BytesIO(document), 1024**2))


def in_pjl(document, *settings):
    lines = b"".join(b"@PJL SET %b\r\n" % each for each in settings)
    return UEL + b"@PJL JOB\r\n" + lines + b"@PJL ENTER LANGUAGE=X\r\n" + document + UEL


@pytest.mark.parametrize(
    ("document", "count"),
    [
        (pdf(3), (3, None, 1)),
        (in_pjl(pdf(3), b"QTY=2", b"RENDERMODE=GRAYSCALE"), (3, 0, 2)),
        (postscript(3), (3, None, 1)),
        (b"\x04" + postscript(3).replace(b"\n", b"\r"), (3, None, 1)),
        (postscript(0, declared=b"7"), (7, None, 1)),
        (postscript(2, PICTURE), (2, None, 1)),
        (postscript(2, b"<</NumCopies 4>> setpagedevice\n"), (2, None, 4)),
        (postscript(2, b"%%Requirements: numcopies(3) collate\n/#copies 3 def\n"), (2, None, 3)),
        (postscript(2, b"%RBINumCopies: 5\n"), (2, None, 5)),
        (in_pjl(postscript(2), b"copies = 3", b"RENDERMODE=COLOR"), (2, 2, 3)),
        (pwg_raster(1, 3, 1), (3, 1, 1)),
        (apple_raster(3, 3, 1), (3, 2, 1)),
        (b"\xff\xd8\xff\xe0 a picture", (1, None, 1)),
    ],
)
def test_what_a_document_says_is_counted(document, count):
    assert counted(document) == count


@pytest.mark.parametrize(
    "document",
    [
        b"",
        b"plain text\f",
        in_pjl(b"\x1bE\x1b&l0O a page of PCL\f"),
        b"%!\nshowpage showpage\n",
        postscript(3, declared=b"4"),
        postscript(3, b"%%BeginDocument: never ended\n"),
        in_pjl(postscript(2, b"/#copies 3 def\n"), b"QTY=2"),
        pdf(3)[:-40],
        pdf(3, password="secret"),
        b"%PDF-1.7 and nothing else %%EOF",
        pwg_raster(1, 1)[:-1],
        apple_raster(3)[:30],
    ],
)
def test_nothing_is_guessed(document):
    assert counted(document) is None


def test_comments_are_found_across_chunks():
    for padding in range(1024**2 - 50, 1024**2 - 25):
        assert counted(postscript(2, b" " * padding + b"\n")).pages == 2


@pytest.mark.parametrize(
    ("options", "color_pages"),
    [
        ("-sDEVICE=pdfwrite", None),
        ("-sDEVICE=ps2write", None),
        ("-sDEVICE=pwgraster -r75 -dcupsColorSpace=18 -dcupsBitsPerColor=8", 0),
        ("-sDEVICE=pwgraster -r75 -dcupsColorSpace=3 -dcupsBitsPerColor=1", 0),
        ("-sDEVICE=pwgraster -r75 -dcupsColorSpace=19 -dcupsBitsPerColor=8", 5),
        ("-sDEVICE=appleraster -r75 -dcupsColorSpace=19 -dcupsBitsPerColor=8", 5),
    ],
)
def test_ghostscripts_documents(options, color_pages, tmp_path):
    pages = "/Courier 90 selectfont 5 {50 400 moveto 1 0 0 setrgbcolor (Page) show showpage} repeat"
    command = [program("gs"), "-q", *options.split(), "-o", tmp_path / "out", "-c", pages]
    subprocess.run(command, check=True, capture_output=True)
    assert counted((tmp_path / "out").read_bytes()) == (5, color_pages, 1)
