"""Finds out what pages use, and so which of them a renderer must be tried on."""

import re
from collections.abc import Hashable, Iterator

import pikepdf
from pikepdf import Array, Dictionary, Name, Object, Page, Stream

from printers.driverless.converter.drawing import dictionary_in

_RESOURCES = (
    "/XObject",
    "/Font",
    "/ExtGState",
    "/Shading",
    "/ColorSpace",
    "/Pattern",
    "/Properties",
)
_NAME = re.compile(rb"/[^\s/\[\]()<>{}%]+")
_ESCAPE = re.compile(rb"#([0-9A-Fa-f]{2})")
_KIND_OF_PICTURE = ("/Filter", "/ColorSpace", "/BitsPerComponent", "/Decode", "/ImageMask", "/OC")
_ASIAN = ("GB1", "CNS1", "Japan1", "Japan2", "Korea1", "KR")  # Adobe's character collections.


def used_by(page: Page, content: bytes) -> list[Object]:
    """Return the page's resources whose names are in its content. Parsing that would be slow."""
    spelled = set(_NAME.findall(content))
    plain = (_ESCAPE.sub(lambda found: bytes.fromhex(found[1].decode()), each) for each in spelled)
    names = {each.decode(errors="surrogateescape") for each in plain}
    listed = (dictionary_in(dictionary_in(page.obj, "/Resources"), kind) for kind in _RESOURCES)
    found = (kind[name] for kind in listed for name in names & kind.keys())
    return [each for each in found if isinstance(each, Object)]


def _resources(owner: Object, *kinds: str) -> list[Object]:
    listed = dictionary_in(owner, "/Resources")
    return [each for kind in kinds for each in dictionary_in(listed, kind).values()]


def drawings_in(resources: list[Object], seen: set[tuple[int, int]]) -> Iterator[Stream]:
    """Yield the pictures, forms and patterns among the resources, and theirs in turn."""
    for each in resources:
        if isinstance(each, Stream) and each.objgen not in seen:
            seen.add(each.objgen)
            yield each
            masks = [each.SMask] if "/SMask" in each else []
            yield from drawings_in([*_resources(each, "/XObject", "/Pattern"), *masks], seen)


def samples(pages: dict[int, Page], used: list[list[Object]]) -> list[int]:
    """Return the index of each page that is the first to use something.

    A renderer that gets a font or a kind of picture wrong does so on every page.
    """
    known: set[Hashable] = set()
    firsts = []
    for at, (page, resources) in enumerate(zip(pages.values(), used, strict=True)):
        traits = {*map(_trait, resources), "a page"}
        if isinstance(annotations := page.obj.get("/Annots"), Array):
            traits |= {at for each in annotations if isinstance(each, Dictionary) and "/AP" in each}
        if not traits <= known:
            firsts.append(at)
        known |= traits
    return firsts


def _trait(resource: Object) -> Hashable:
    if isinstance(resource, Stream) and resource.get("/Subtype") == Name.Image:
        kind = Array([resource.get(key) for key in _KIND_OF_PICTURE]).unparse()
        return kind, "/SMask" in resource, "/Mask" in resource
    return resource.unparse()


def fonts_of(pages: dict[int, Page]) -> list[Object]:
    seen: set[tuple[int, int]] = set()
    owners: list[Object] = [page.obj for page in pages.values()]
    owners += drawings_in([r for e in owners for r in _resources(e, "/XObject", "/Pattern")], seen)
    return [f for each in owners for f in _resources(each, "/Font") if isinstance(f, Dictionary)]


def lacks_asian_font(fonts: list[Object]) -> bool:
    """Return whether a Chinese, Japanese or Korean font is left for the reader to supply."""
    for font in fonts:
        parts = font.get("/DescendantFonts")
        for part in parts if isinstance(parts, Array) else ():
            collection = str(dictionary_in(part, "/CIDSystemInfo").get("/Ordering"))
            keys = dictionary_in(part, "/FontDescriptor").keys()
            if collection in _ASIAN and not any(each.startswith("/FontFile") for each in keys):
                return True
    return False


def has_unmapped_font(fonts: list[Object]) -> bool:
    """Return whether a TrueType font lacks its table of characters. Poppler would print boxes."""
    files = (dictionary_in(each, "/FontDescriptor").get("/FontFile2") for each in fonts)
    for file in {each.objgen: each for each in files if isinstance(each, Stream)}.values():
        try:
            program = file.read_bytes()
        except pikepdf.PikepdfError:
            return True
        tables = int.from_bytes(program[4:6])
        if b"cmap" not in program[12 : 12 + 16 * tables]:
            return True
    return False
