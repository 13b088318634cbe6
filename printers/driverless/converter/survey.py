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


def samples(used: list[list[Object]]) -> Iterator[int]:
    """Yield the index of each page that is the first to use something.

    A renderer that gets a font or a kind of picture wrong does so on every page.
    """
    known: set[Hashable] = set()
    for at, resources in enumerate(used):
        traits = set(map(_trait, resources))
        if not at or not traits <= known:
            yield at
        known |= traits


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


def missing_fonts(fonts: list[Object]) -> set[str]:
    """Return the kinds of font that the reader must supply, and that may have unusual letters.

    A kind is the name of one of Adobe's character collections, or "Simple".
    """
    kinds = set()
    for font in fonts:
        parts = font.get("/DescendantFonts")
        for part in parts if isinstance(parts, Array) else [font]:
            keys = dictionary_in(part, "/FontDescriptor").keys()
            if any(each.startswith("/FontFile") for each in keys) or "/CharProcs" in font:
                continue
            if isinstance(parts, Array):
                kinds.add(str(dictionary_in(part, "/CIDSystemInfo").get("/Ordering")))
            elif "/Differences" in dictionary_in(font, "/Encoding"):
                kinds.add("Simple")
    return kinds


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
