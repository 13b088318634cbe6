"""Refuses input that Django REST framework would ignore, or that later code would fail on.

A script takes silence for success.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from django_filters import rest_framework as filters
from rest_framework import exceptions, parsers, serializers
from rest_framework.request import Request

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


_COMMON_PARAMETERS = ("search", "page", "page_size", "format")


class Filters(filters.DjangoFilterBackend):  # type: ignore[misc]
    """Refuses an unknown, empty or invalid filter.

    Ignoring the filter would return every row, perhaps to a script that goes on to delete them.
    """

    def get_filterset_kwargs(self, request: Request, queryset: Any, view: Any) -> dict[str, Any]:
        given = request.query_params.copy()
        known = view.filterset_class.base_filters
        _refuse_unknown(given, [*known, *_COMMON_PARAMETERS])
        for name in given:
            if name in known and not str(given[name]).strip():
                raise serializers.ValidationError({name: ["Give a value, or leave it out."]})
            if isinstance(known.get(name), filters.BooleanFilter):
                given[name] = str(_parse_boolean(name, str(given[name])))
        return {"data": given, "queryset": queryset, "request": request}


class KnownFieldsOnly(serializers.Serializer):
    """Refuses unknown fields. Read-only fields pass, so a client can send back what it read."""

    def to_internal_value(self, given: Any) -> Any:
        if isinstance(given, Mapping):
            _refuse_unknown(given, self.fields)
        return super().to_internal_value(given)


def _parse_boolean(name: str, text: str) -> bool:
    try:
        return bool(serializers.BooleanField().to_internal_value(text))
    except serializers.ValidationError:
        raise serializers.ValidationError({name: ["Give true or false."]}) from None


def _refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    if unknown := next((name for name in given if name not in known), None):
        message = f"This name is unknown. Use one of {', '.join(known)}."
        raise serializers.ValidationError({ascii(unknown)[1:-1][:100]: [message]})
