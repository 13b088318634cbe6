"""Refuses JSON that would make later code fail."""

from typing import Any

from rest_framework import exceptions, parsers

_DEEPEST = 20


class JsonParser(parsers.JSONParser):
    def parse(self, *args: Any, **kwargs: Any) -> Any:
        too_deep = exceptions.ParseError(f"The JSON is nested more than {_DEEPEST} deep.")
        try:
            level: list[object] = [parsed := super().parse(*args, **kwargs)]
        except RecursionError:
            raise too_deep from None
        for _ in range(_DEEPEST):
            if not (level := [inner for each in level for inner in _inside(each)]):
                return parsed
        raise too_deep


def _inside(value: object) -> list[object]:
    if isinstance(value, str):
        try:
            value.encode()
        except UnicodeEncodeError:
            said = r"The JSON holds half of a surrogate pair, like \ud800, which is no character."
            raise exceptions.ParseError(said) from None
    return (
        [*value, *value.values()]
        if isinstance(value, dict)
        else value
        if isinstance(value, list)
        else []
    )
