"""A JSON parser that refuses what later code would fail on: deep nesting and invalid text."""

from typing import Any

from rest_framework import exceptions, parsers

_MAX_DEPTH = 20


class JsonParser(parsers.JSONParser):
    def parse(self, *args: Any, **kwargs: Any) -> Any:
        too_deep = exceptions.ParseError(f"The JSON is nested more than {_MAX_DEPTH} deep.")
        try:
            parsed = super().parse(*args, **kwargs)
        except RecursionError:
            raise too_deep from None
        level: list[object] = [parsed]
        for _ in range(_MAX_DEPTH):
            level = [child for each in level for child in _children(each)]
            if not level:
                return parsed
        raise too_deep


def _children(value: object) -> list[object]:
    """Return an object's keys and values, or an array's items. Refuse a string of invalid text."""
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, list):
        return value
    if isinstance(value, str):
        try:
            value.encode()
        except UnicodeEncodeError:
            message = r"The JSON is not valid Unicode: it has half a surrogate pair, like \ud800."
            raise exceptions.ParseError(message) from None
    return []
