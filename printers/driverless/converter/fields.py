"""Draws form fields and text boxes that have no appearance, or one that does not show their value.

Ghostscript and qpdf can do this too, but they garble all but Western letters, and lose lines, ticks
and the labels of choices. The rules are those of PDF 32000-1, 12.7.
"""

import itertools
import re
import unicodedata
from typing import Any, NamedTuple

import pikepdf
from pikepdf import Array, Dictionary, FormFieldFlag, Matrix, Name, Object, Pdf, Rectangle, Stream

from printers.driverless.converter.drawing import (
    dictionary_in,
    form,
    is_set,
    numbers_in,
    rectangle_in,
)
from printers.driverless.converter.lettering import Lettering

_DEEPEST_FIELD = 50
# These three are fractions of the font size.
_LINE_HEIGHT, _ASCENT, _CAP_HEIGHT = 1.15, 0.9, 0.72
_AUTOMATIC_SIZES = [half / 2 for half in range(24, 7, -1)]  # For several lines, the largest first.
_NUMBER = r"[-+]?[0-9]*\.?[0-9]+\.?"
_FONT = re.compile(rf"(/[^\s/]+)\s+({_NUMBER})\s+Tf")
_COLOR = re.compile(rf"((?:{_NUMBER}\s+){{1,4}})(?:g|rg|k)\b")
_COLOR_OPERATORS = {1: "g", 3: "rg", 4: "k"}
_SELECTED = [0.6, 0.75, 0.85]  # Behind the chosen rows of a list.
_SHOWS_TEXT = "Tj TJ ' \""


def inherited(field: Object, key: str) -> Any:
    """Return a field's value for a key, which it may have from its parents."""
    for _ in range(_DEEPEST_FIELD):
        if key in field:
            return field[key]
        field = dictionary_in(field, "/Parent")
    return None


def _has(field: Object, flag: int) -> bool:
    return bool(int(inherited(field, "/Ff") or 0) & flag)


def _text_of(value: object) -> str:
    """Return a text string, a name or a stream as plain lines."""
    if isinstance(value, Stream):
        value = pikepdf.String(value.read_bytes())
    text = str(value)[1:] if isinstance(value, Name) else "" if value is None else str(value)
    lines = unicodedata.normalize("NFC", text).expandtabs(1).splitlines()
    # Control characters, and marks of direction, have no shape.
    return "\n".join(
        "".join(c for c in each if unicodedata.category(c)[0] != "C") for each in lines
    )


def _choices(field: Object) -> list[tuple[str, bool]]:
    """Return the label of each choice, and whether it is chosen."""
    value, listed = inherited(field, "/V"), inherited(field, "/Opt")
    chosen = [_text_of(each) for each in (value if isinstance(value, Array) else [value])]
    options = (
        [o if isinstance(o, Array) else [o] for o in listed] if isinstance(listed, Array) else []
    )
    found = [(_text_of(o[-1]), _text_of(o[0]) in chosen) for o in options if len(o)]
    return found if any(is_so for _, is_so in found) else found + [(c, True) for c in chosen if c]


def _shown_value(field: Object) -> str:
    if inherited(field, "/FT") == Name.Ch:
        return "\n".join(label for label, is_chosen in _choices(field) if is_chosen)
    text = _text_of(inherited(field, "/V"))
    return "*" * len(text) if _has(field, FormFieldFlag.tx_password) else text


def is_stale(pdf: Pdf, field: Object, drawn: Stream) -> bool:
    """Return whether the form asks for new appearances, and this one does not show the value.

    A script may have formatted the value for the appearance, as "1,200.00 €" for 1200.
    """
    is_asked = is_set(dictionary_in(pdf.Root, "/AcroForm"), "/NeedAppearances")
    if not is_asked or inherited(field, "/FT") not in (Name.Tx, Name.Ch):
        return False
    shown = b"".join(
        bytes(piece)
        for each in pikepdf.parse_content_stream(drawn, _SHOWS_TEXT)
        for operand in each.operands
        for piece in (operand if isinstance(operand, Array) else [operand])
        if isinstance(piece, pikepdf.String)
    )
    value = "".join(_shown_value(field).split())
    if shown.strip() and value and "/F" in dictionary_in(field, "/AA"):
        return False
    return "".join(shown.decode("cp1252", "replace").split()) != value


class _Style(NamedTuple):
    lettering: Lettering
    size: float  # 0 means as large as fits.
    color: list[float]
    alignment: float  # The share of the spare room that is left of a line.


def _style_of(pdf: Pdf, field: Object) -> _Style:
    usual = dictionary_in(pdf.Root, "/AcroForm")
    default = str(inherited(field, "/DA") or usual.get("/DA", ""))
    key, size = (_FONT.findall(default) or [("/Helv", "0")])[-1]
    font = dictionary_in(dictionary_in(dictionary_in(usual, "/DR"), "/Font"), key)
    color = [float(each) for each in (_COLOR.findall(default) or ["0"])[-1].split()]
    alignment = {1: 0.5, 2: 1}.get(int(inherited(field, "/Q") or usual.get("/Q", 0)), 0)
    return _Style(Lettering(str(font.get("/BaseFont", key))), abs(float(size)), color, alignment)


class _Box:
    """The drawing of one field or text box, as its reader holds it."""

    def __init__(self, pdf: Pdf, place: Rectangle, degrees: int, border: float) -> None:
        self._pdf, self._degrees, self._border = pdf, degrees, border
        sides = place.width, place.height
        self.width, self.height = sides[::-1] if degrees % 180 else sides
        self._inset = max(border, 1) + 1
        self._instructions: list[str] = []
        self._stencils: dict[str, Stream] = {}

    def paint(self, color: list[float], path: str, operator: str = "f") -> None:
        """Fill or stroke a path. A colour without numbers is transparent."""
        if setting := _COLOR_OPERATORS.get(len(color)):
            numbers = " ".join(f"{each:f}" for each in color)
            self._instructions += [numbers, setting, numbers, setting.upper(), path, operator]

    def frame(
        self, background: list[float], color: list[float], is_underline: bool = False
    ) -> None:
        width, height, half = self.width, self.height, self._border / 2
        self.paint(background, f"0 0 {width:f} {height:f} re")
        outline = (
            f"{half:f} {half:f} {width - 2 * half:f} {0 if is_underline else height - 2 * half:f}"
        )
        if self._border:
            self.paint(color, f"{self._border:f} w {outline} re", "S")

    def _write(self, style: _Style, line: str, left: float, room: float, baseline: float) -> None:
        start = left + (room - style.lettering.width(line) * style.size) * style.alignment
        for stencil, matrix in style.lettering.stencils(self._pdf, line, style.size):
            self._stencils[name := f"/S{len(self._stencils)}"] = stencil
            placing = (matrix @ Matrix().translated(max(start, left), baseline)).encode().decode()
            self.paint(style.color, f"q {placing} cm {name} Do", "Q")

    def one_line(self, style: _Style, text: str, cells: int = 0) -> None:
        """Write a line in the middle of the box's height, or a letter in each of so many cells."""
        text = text.replace("\n", " ")
        room = self.width - 2 * self._inset
        widest = self.width / cells if cells else room / (style.lettering.width(text) or 1)
        automatic = max(min((self.height - 2 * self._border) / _LINE_HEIGHT, widest), 4)
        style = style._replace(size=style.size or automatic)
        baseline = (self.height - _CAP_HEIGHT * style.size) / 2
        if not cells:
            return self._write(style, text, self._inset, room, baseline)
        for at, letter in enumerate(text[:cells], int(max(cells - len(text), 0) * style.alignment)):
            self._write(style._replace(alignment=0.5), letter, at * widest, widest, baseline)
        return None

    def paragraphs(self, style: _Style, text: str) -> None:
        room = self.width - 2 * self._inset
        for size in [style.size] if style.size else _AUTOMATIC_SIZES:
            most = int((self.height - self._inset) / size / _LINE_HEIGHT)
            lines = list(itertools.islice(style.lettering.wrapped(text, room / size), most + 1))
            if len(lines) <= most:
                break
        self.rows(style._replace(size=size), [(each, False) for each in lines])

    def rows(self, style: _Style, rows: list[tuple[str, bool]]) -> None:
        """Write lines from the top down, and mark those that are chosen."""
        room, step = self.width - 2 * self._inset, style.size * _LINE_HEIGHT
        for at, (line, is_chosen) in enumerate(rows[: int(self.height / step) + 1]):
            top = self.height - self._inset - at * step
            self.paint(_SELECTED * is_chosen, f"{self._inset:f} {top:f} {room:f} {-step:f} re")
            self._write(style, line, self._inset, room, top - style.size * _ASCENT)

    def mark(self, color: list[float], is_round: bool) -> None:
        """Draw a tick, or the dot of a radio button."""
        side = min(self.width, self.height)
        square = f"q {side:f} 0 0 {side:f} {self.width / 2:f} {self.height / 2:f} cm 1 J 1 j"
        shape = ".5 w 0 0 m .001 0 l" if is_round else ".12 w -.28 0 m -.08 -.24 l .28 .26 l"
        self.paint(color, f"{square} {shape}", "S Q")

    def finished(self) -> Stream:
        content = "\n".join(self._instructions).encode()
        resources = Dictionary(XObject=Dictionary(self._stencils))
        drawn = form(self._pdf, Rectangle(0, 0, self.width, self.height), content, resources)
        drawn.Matrix = Matrix().rotated(self._degrees).as_array()
        return drawn


def _border_of(annotation: Object) -> float:
    listed = numbers_in(annotation.get("/Border"))[2:3] or [1]
    return float(dictionary_in(annotation, "/BS").get("/W", listed[0]))


def widget(pdf: Pdf, field: Object) -> Stream | None:
    if not (place := rectangle_in(field.get("/Rect"))):
        return None
    looks, style, kind = dictionary_in(field, "/MK"), _style_of(pdf, field), inherited(field, "/FT")
    box = _Box(pdf, place, int(looks.get("/R", 0)), _border_of(field))
    is_underline = dictionary_in(field, "/BS").get("/S") == Name.U
    box.frame(numbers_in(looks.get("/BG")), numbers_in(looks.get("/BC")), is_underline)
    if kind == Name.Btn and _has(field, FormFieldFlag.btn_pushbutton):
        box.one_line(style._replace(alignment=0.5), _text_of(looks.get("/CA")))
    elif kind == Name.Btn:
        is_radio = _has(field, FormFieldFlag.btn_radio)
        state = field.get("/AS", None if is_radio else inherited(field, "/V"))
        if _text_of(state) not in ("", "Off"):
            box.mark(style.color, is_radio)
    elif kind == Name.Ch and not _has(field, FormFieldFlag.ch_combo):
        top = int(inherited(field, "/TI") or 0)
        box.rows(style._replace(size=style.size or 12), _choices(field)[top:])
    elif kind in (Name.Tx, Name.Ch) and (text := _shown_value(field)):
        if kind == Name.Tx and _has(field, FormFieldFlag.tx_multiline):
            box.paragraphs(style, text)
        else:
            is_comb = kind == Name.Tx and _has(field, FormFieldFlag.tx_comb)
            box.one_line(style, text, int(inherited(field, "/MaxLen") or 0) * is_comb)
    return box.finished()


def free_text(pdf: Pdf, annotation: Object) -> Stream | None:
    if not (place := rectangle_in(annotation.get("/Rect"))):
        return None
    style = _style_of(pdf, annotation)
    box = _Box(pdf, place, int(annotation.get("/Rotate", 0)), _border_of(annotation))
    box.frame(numbers_in(annotation.get("/C")), style.color)
    box.paragraphs(style, _text_of(annotation.get("/Contents")))
    return box.finished()
