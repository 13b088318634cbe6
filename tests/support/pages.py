"""Documents with something on their pages, and what Ghostscript sees in a device's bytes."""

import io
import re
import subprocess

from PIL import Image, ImageChops, ImageStat

from tests.support.environment import program

A4, LETTER = (595, 842), (612, 792)


def ghostscript(document, *options):
    command = [program("gs"), "-q", "-dSAFER", "-sstdout=%stderr", *options, "-o", "-", "-_"]
    return subprocess.run(command, input=document, capture_output=True, check=True).stdout


def drawing(pages=2, size=A4, device="pdfwrite", *options):
    """Each page has a red box, which moves up from page to page, and its number."""
    code = (
        f"<</PageSize [{size[0]} {size[1]}]>> setpagedevice /Helvetica 90 selectfont "
        f"1 1 {pages} {{dup 1 0 0 setrgbcolor 4 mod 120 mul 60 exch 250 150 rectfill 0 setgray "
        "380 650 moveto 9 string cvs show showpage} for"
    )
    return ghostscript(code.encode(), f"-sDEVICE={device}", *options)


def raster(device="pwgraster", pages=2, size=A4):
    return drawing(pages, size, device, "-r150", "-dcupsColorSpace=19", "-dcupsBitsPerColor=8")


def jpeg():
    rendered(drawing(1))[0].save(out := io.BytesIO(), "JPEG", quality=95)
    return out.getvalue()


def rendered(document):
    """Return the pages as pictures, with one pixel for each point."""
    document = re.sub(rb"\x1b%-12345X(@PJL[^\n]*\n)*", b"", document)
    pictures = ghostscript(document, "-sDEVICE=png16m", "-r72").split(b"\x89PNG\r\n\x1a\n")[1:]
    return [Image.open(io.BytesIO(b"\x89PNG\r\n\x1a\n" + each)) for each in pictures]


def difference(one, other):
    """Return the mean difference of two pictures, from 0 to 255. Two of our pages differ by 10."""
    assert all(abs(a - b) <= 1 for a, b in zip(one.size, other.size, strict=True))
    return sum(ImageStat.Stat(ImageChops.difference(one, other.resize(one.size))).mean) / 3


def has_color(picture):
    red, green, _ = picture.split()
    return ImageChops.difference(red, green).getextrema()[1] > 40
