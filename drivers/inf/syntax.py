"""Parses INF syntax: sections, lines, fields and %string% tokens."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from drivers.archives import limits
from drivers.archives.errors import PackageError

_LINE_END = re.compile(r"\r\n|\r|\n")
_PIECE = re.compile(r'"(?P<quoted>(?:[^"]++|"")*+)"?|%[^%"\s,=]*+%|[^",;=%]++|.', re.DOTALL)
_TOKEN = re.compile(r"%([^%]*)%")
_STRING_NAME = re.compile(r"(?![0-9]+$)\S+")
_STARTS_ENTRY = re.compile(r"\s*+\w++\s*+=")
_BLANK = " \t\v\f\0\xa0\u3000\ufeff"
_US_ENGLISH = "strings.0409"

Piece = tuple[str, bool]  # A piece of a line, and whether the piece was in quotes.


@dataclass(frozen=True, slots=True)
class Line:
    key: str | None
    fields: tuple[str, ...]

    def field(self, index: int) -> str:
        return self.fields[index] if index < len(self.fields) else ""


class Inf:
    """A parsed INF. Section names and keys match in any case; repeated sections are merged."""

    def __init__(self, source: str, name: str) -> None:
        self.name = name
        self._sections = _parse(source)
        self._expanded: dict[str, list[Line]] = {}
        self._entries: dict[str, dict[str, list[str]]] = {}
        self._undefined: set[str] = set()
        self._expansion_left = limits.INF_EXPANDED_CHARACTERS
        self._strings = {
            section: {line.key.lower(): line.field(0) for line in reversed(lines) if line.key}
            for section, lines in self._sections.items()
            if _is_strings(section)
        }
        self.languages = list(self._strings)
        # Plain [Strings] wins. US English comes next, as the likeliest language of a PC.
        self._default_strings: dict[str, str] = {}
        for section in [*reversed(self.languages), _US_ENGLISH, "strings"]:
            self._default_strings |= self._strings.get(section, {})

    @property
    def overlong_field(self) -> str:
        """Return the first field that is longer than Windows allows, or "".

        Fields are measured before expansion. An entry of [Strings] is checked only when it is used.
        """
        sections = (lines for name, lines in self._sections.items() if not _is_strings(name))
        fields = (f for lines in sections for line in lines for f in (line.key or "", *line.fields))
        return next((each for each in fields if len(each) > limits.INF_FIELD_CHARACTERS), "")

    @property
    def section_names(self) -> list[str]:
        return list(self._sections)

    def has_section(self, section: str) -> bool:
        return section.lower() in self._sections

    def lacks_string(self, expanded: str) -> bool:
        """Return whether an expanded field still holds a token that [Strings] does not define.

        A lone percent sign is not such a token, and nor is a directory ID such as %11%.
        """
        return any(token.lower() in self._undefined for token in _TOKEN.findall(expanded))

    def raw_lines(self, section: str) -> list[Line]:
        """Return a section's lines with their %tokens% still in place."""
        return self._sections.get(section.lower(), [])

    def lines(self, section: str) -> list[Line]:
        """Return a section's lines with their %tokens% expanded."""
        section = section.lower()
        if section not in self._expanded:
            self._expanded[section] = [self.expand_line(line) for line in self.raw_lines(section)]
        return self._expanded[section]

    def values(self, section: str, key: str) -> list[str]:
        """Return the non-empty fields of every line with this key."""
        section = section.lower()
        if section not in self._entries:
            entries = self._entries[section] = {}
            for line in self.lines(section):
                if line.key:
                    entries.setdefault(line.key.lower(), []).extend(filter(None, line.fields))
        return self._entries[section].get(key.lower(), [])

    def value(self, section: str, key: str) -> str:
        return next(iter(self.values(section, key)), "")

    def expand_line(self, line: Line, language: str = "") -> Line:
        key = line.key and self.expand(line.key, language)
        return Line(key, tuple(self.expand(field, language) for field in line.fields))

    def expand(self, field: str, language: str = "") -> str:
        """Return the field with its tokens replaced. Tokens inside a replacement are left alone."""
        if "%" not in field:
            return field
        localised = self._strings.get(language, {})
        length = len(field)

        def substitute(token: re.Match[str]) -> str:
            nonlocal length
            name = token[1].lower()
            default = self._default_strings.get(name, token[0])
            value = localised.get(name, default) if name else "%"
            if value == token[0] and _STRING_NAME.fullmatch(name):
                self._undefined.add(name)
            length += len(value) - len(token[0])
            self._expansion_left -= len(value)
            if length > limits.INF_FIELD_CHARACTERS or self._expansion_left < 0:
                raise PackageError(
                    f"{self.name}: the string {token[0][:60]} expands past the limit of "
                    f"{limits.INF_FIELD_CHARACTERS} characters in one field, or "
                    f"{limits.INF_EXPANDED_CHARACTERS // limits.MIB} million in the whole INF. "
                    "Get an intact INF from the vendor."
                )
            return value.replace("%%", "%")

        return _TOKEN.sub(substitute, field)


def _is_strings(section: str) -> bool:
    return section.partition(".")[0] == "strings"


def _parse(source: str) -> dict[str, list[Line]]:
    sections: dict[str, list[Line]] = {}
    section: str | None = None
    pending: list[Piece] = []
    physical = _LINE_END.split(source.partition("\x1a")[0])
    for line, following in zip(physical, [*physical[1:], "["], strict=True):
        line = line.strip(_BLANK)
        if line.startswith("[") and not pending:
            section = line[1:].partition("]")[0].strip(_BLANK).lower()
            sections.setdefault(section, [])
        elif section is not None:
            pieces = list(_pieces(line))
            continues = _continues(pieces, following, section)
            if continues:
                pieces[-1] = (pieces[-1][0].rstrip(_BLANK).rstrip("\\"), False)
            pending += pieces
            if pending and not continues:
                sections[section].append(_assemble(pending, split=not _is_strings(section)))
                pending = []
    return sections


def _pieces(line: str) -> Iterator[Piece]:
    """Yield a line's pieces, up to its comment."""
    for piece in _PIECE.finditer(line):
        if piece["quoted"] is not None:
            yield piece["quoted"].replace('""', '"'), True
        elif piece[0] == ";":
            return
        else:
            yield piece[0], False


def _continues(pieces: list[Piece], following: str, section: str) -> bool:
    """Return whether a line ends in a backslash that joins it to the `following` line."""
    if not pieces or pieces[-1][1] or not pieces[-1][0].rstrip(_BLANK).endswith("\\"):
        return False
    if following.lstrip(_BLANK).startswith("["):
        return False
    # A source disk's path may end in a backslash. If a new entry follows, the line has ended.
    return not (section.startswith("sourcedisks") and _STARTS_ENTRY.match(following))


def _assemble(pieces: list[Piece], *, split: bool) -> Line:
    """Return the line that these pieces make. Commas separate fields only if `split` is set."""
    key: str | None = None
    fields: list[str] = []
    field: list[Piece] = []
    for piece in pieces:
        if piece == ("=", False) and key is None and not fields:
            key, field = _join(field), []
        elif piece == (",", False) and split:
            fields.append(_join(field))
            field = []
        else:
            field.append(piece)
    return Line(key, (*fields, _join(field)))


def _join(pieces: list[Piece]) -> str:
    """Return one field's text. Blanks at its ends are kept only if they are inside quotes."""
    joined = "".join(piece for piece, _ in pieces)
    quoted = [at for at, (_, is_quoted) in enumerate(pieces) if is_quoted]
    if not quoted:
        return joined.strip(_BLANK)
    parts = [piece for piece, _ in pieces]
    first, after_last = quoted[0], quoted[-1] + 1
    return (
        "".join(parts[:first]).lstrip(_BLANK)
        + "".join(parts[first:after_last])
        + "".join(parts[after_last:]).rstrip(_BLANK)
    )
