"""The search that the admin, the portal and the API share.

Every word of a query must be found, in any letter case. A word may be part of a longer one, but a
number is matched whole: 2 does not find 12. If some printer has a word with a number after it, as
in "Floor 1", then that word and the query's next number must be found together. The same holds
for a single letter, as in "Building B".
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

from django.db.models import Q, QuerySet

from printers.models.job import Job
from printers.models.printer import Printer
from printers.protocol.names import search_key

_Printers = TypeVar("_Printers", bound=QuerySet[Printer])
_Rows = TypeVar("_Rows", bound=QuerySet[Any])
_Jobs = TypeVar("_Jobs", bound=QuerySet[Job])

_MOST_WORDS = 40
_GAP = "[ _#.:-]{0,3}(?<! -)"  # What may stand between a word and its number. -2 is not 2.
_ORDINAL = re.compile(r"([0-9]+)(?:st|nd|rd|th)", re.IGNORECASE)
_WORD_AND_LETTER = re.compile(r"([^\W\d_]+) ([a-z])", re.IGNORECASE)
_WORD = re.compile(r"[^\W\d_]+")
_WORD_AND_NUMBER = re.compile(rf"({_WORD.pattern}){_GAP}([0-9].*)")
_JOB_NUMBER = re.compile(r"(job ?#? ?|# ?)?([0-9]{1,18})", re.IGNORECASE)


class _Entry(NamedTuple):
    """The texts by which a printer is found, without letter case or accents."""

    pk: int
    text: str  # The name, location and comment, each on a line.
    model: str  # The device's model and the driver's name.
    address: str


def printers_matching(printers: _Printers, query: str, *, by_address: bool = True) -> _Printers:
    """Return the printers that the query describes. Only staff may search `by_address`."""
    if not (words := _words(query)):
        return printers
    entries = _entries(by_address)
    for term in _terms(words, [each.text for each in entries]):
        entries = _having(term, entries)
    return printers.filter(pk__in=[each.pk for each in entries])


def jobs_matching(jobs: _Jobs, query: str) -> _Jobs:
    """Return the jobs with this number, user, title, PC address or printer."""
    if not (words := _words(query)):
        return jobs
    number = _JOB_NUMBER.fullmatch(" ".join(words))
    if number and number[1]:
        return jobs.filter(pk=int(number[2]))
    wanted = Q()
    for term in _terms(words, list(Printer.objects.values_list("search_text", flat=True))):
        found = Q(printer__in=Printer.objects.filter(search_text__regex=_text_pattern(term)))
        for field in ("user", "name") if term.isdecimal() else ("user", "name", "address"):
            found |= Q((f"{field}__iregex", _pattern(term)))
        wanted &= found
    return jobs.filter(wanted | Q(pk=int(number[2])) if number else wanted)


def rows_matching(rows: _Rows, query: str, fields: Sequence[str]) -> _Rows:
    """Return the rows of any kind that have each of the query's terms in one of these fields."""
    if not (words := _words(query)):
        return rows
    stored = rows.model._default_manager.values_list("pk", *fields)
    texts = {pk: search_key("\n".join(filter(None, each))) for pk, *each in stored}
    for term in _terms(words, list(texts.values())):
        has_term = re.compile(_text_pattern(term)).search
        texts = {pk: text for pk, text in texts.items() if has_term(text)}
    return rows.filter(pk__in=list(texts))


def has_phrase(text: str, query: str) -> bool:
    """Return whether the text has the query's words in a row."""
    return bool(_phrase(query).search(search_key(text)))


@lru_cache(maxsize=64)
def _phrase(query: str) -> re.Pattern[str]:
    return re.compile(r"\W*".join(map(_pattern, _words(search_key(query)))))


def _words(query: str) -> list[str]:
    words = unicodedata.normalize("NFKC", query).replace("\0", " ").split()
    return [word.strip(",;.\"'") or word for word in words[:_MOST_WORDS]]


def _entries(by_address: bool) -> list[_Entry]:
    """Return all printers, so that a filter on a list does not change what a query means."""
    folded = cache(search_key)  # Many printers have the same model.
    fields = ("pk", "search_text", "device_model", "driver__name", "device_uri")
    return [
        _Entry(pk, text, folded(f"{model}\n{driver or ''}"), uri.lower() if by_address else "")
        for pk, text, model, driver, uri in Printer.objects.order_by().values_list(*fields)
    ]


def _terms(words: list[str], texts: list[str]) -> Iterator[str]:
    """Yield the words, but join a word that printers number, such as "floor", to its number."""
    rest = words[::-1]
    while rest:
        word = rest.pop()
        if rest and (ordinal := _ORDINAL.fullmatch(word)) and _WORD.fullmatch(rest[-1]):
            word, rest[-1] = rest[-1], ordinal[1]
        if rest and _WORD.fullmatch(word):
            key = search_key(word)
            usual = ""
            if re.match("#?[0-9]", rest[-1]):
                usual = f"{_numbered(key, '[0-9]')}|[0-9](st|nd|rd|th) {re.escape(key)}"
            elif _WORD_AND_LETTER.fullmatch(f"{word} {rest[-1]}"):
                usual = _lettered(key, "[a-z]")
            if usual and any(map(re.compile(usual).search, texts)):
                word += f" {rest.pop()}"
        yield word


def _lettered(word: str, letter: str) -> str:
    return f"{re.escape(word)}[ _-]{letter}(?![a-z])"


def _having(term: str, entries: list[_Entry]) -> list[_Entry]:
    term = search_key(term)
    # "HP 4050" finds the model "HP LaserJet 4050".
    pieces = [term] if _WORD_AND_LETTER.fullmatch(term) else term.split()
    in_model = ".*".join(_pattern(each.lstrip("#") or each) for each in pieces)
    text, model = re.compile(_text_pattern(term)).search, cache(re.compile(in_model).search)
    by_address = not term.isdecimal()  # Nearly every small number is part of some address.
    return [
        each
        for each in entries
        if text(each.text) or model(each.model) or (by_address and text(each.address))
    ]


def _text_pattern(term: str) -> str:
    """Return a pattern for folded text. "Floor 2" finds "2nd floor", but not "Hall 2 floor 1"."""
    term = search_key(term)
    if not (parts := _WORD_AND_NUMBER.fullmatch(term)):
        return _pattern(term)
    word, number = re.escape(parts[1]), _pattern(parts[2])
    return rf"{_pattern(term)}|{number}(st|nd|rd|th|e|\.)? {word}(?![a-z]|{_GAP}[0-9])"


def _pattern(term: str) -> str:
    """Return a regular expression for the term, which Python and PostgreSQL both understand."""
    if parts := _WORD_AND_LETTER.fullmatch(term):
        return _lettered(*parts.groups())
    if parts := _WORD_AND_NUMBER.fullmatch(term):
        return _numbered(parts[1], _pattern(parts[2]))
    start = "(?<![0-9])0*" if re.match("[0-9]", term) else ""
    end = "(?![0-9])" if re.search("[0-9]$", term) else ""
    return start + re.escape(re.sub("^0+(?=[0-9])", "", term)) + end


def _numbered(word: str, number: str) -> str:
    """Return a pattern for a word and then a number. "M404" must not find "Room 404"."""
    letters = re.escape(word)
    if len(word) > 2:
        return f"{letters}{_GAP}{number}"
    return f"(?:{letters}|(?<![a-z]){letters}{_GAP}){number}"
