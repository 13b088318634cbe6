"""The pieces of PDF that pages, annotations and form fields are all drawn with."""

from decimal import Decimal

from pikepdf import Array, Dictionary, Matrix, Name, Object, Pdf, Rectangle, Stream

Placed = list[tuple[Stream, Matrix]]  # Drawings, each with the matrix that puts it in its place.


def numbers_in(listed: object) -> list[float]:
    """Return the numbers in a PDF array. Anything else has none."""
    items = list(listed) if isinstance(listed, Array) else []
    return [float(each) for each in items if isinstance(each, int | Decimal)]


def rectangle_in(listed: object, within: Rectangle | None = None) -> Rectangle | None:
    """Return a PDF rectangle, whichever corners it names, or None if it has no area."""
    if len(numbers := numbers_in(listed)[:4]) < 4:
        return None
    (left, right), (bottom, top) = sorted(numbers[::2]), sorted(numbers[1::2])
    if within:
        left, bottom = max(left, within.llx), max(bottom, within.lly)
        right, top = min(right, within.urx), min(top, within.ury)
    return Rectangle(left, bottom, right, top) if left < right and bottom < top else None


def dictionary_in(owner: Object, key: str) -> Object:
    """Return the dictionary under a key, or an empty one if the file has something else there."""
    found = owner.get(key) if isinstance(owner, Dictionary | Stream) else None
    return found if isinstance(found, Dictionary) else Dictionary()


def is_set(owner: Object, key: str) -> bool:
    found: object = owner.get(key)
    return found is True


def form(pdf: Pdf, box: Rectangle, content: bytes, resources: Object) -> Stream:
    """Return a form XObject: a drawing that is clipped to `box`."""
    return pdf.make_stream(
        content, Type=Name.XObject, Subtype=Name.Form, BBox=box.as_array(), Resources=resources
    )
