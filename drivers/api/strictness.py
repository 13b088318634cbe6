"""Refuses what the framework would ignore, as a script takes silence for success."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any

from django_filters import rest_framework as filters
from rest_framework import serializers
from rest_framework.request import Request

_OF_EVERY_LIST = ("search", "page", "page_size", "format")


class Filters(filters.DjangoFilterBackend):  # type: ignore[misc]
    """An ignored filter would give every row to a script that goes on to delete them."""

    def get_filterset_kwargs(self, request: Request, queryset: Any, view: Any) -> dict[str, Any]:
        given, known = request.query_params.copy(), view.filterset_class.base_filters
        _refuse_unknown(given, [*known, *_OF_EVERY_LIST])
        for name in given:
            if name in known and not str(given[name]).strip():
                raise serializers.ValidationError({name: ["Give a value, or leave it out."]})
            if isinstance(known.get(name), filters.BooleanFilter):
                given[name] = str(_truth(name, str(given[name])))
        return {"data": given, "queryset": queryset, "request": request}


class KnownFieldsOnly(serializers.Serializer):
    """Read-only ones are let through, so that what was read can be sent back."""

    def to_internal_value(self, given: Any) -> Any:
        if isinstance(given, Mapping):
            _refuse_unknown(given, self.fields)
        return super().to_internal_value(given)


def _truth(name: str, text: str) -> bool:
    try:
        return bool(serializers.BooleanField().to_internal_value(text))
    except serializers.ValidationError:
        raise serializers.ValidationError({name: ["Give true or false."]}) from None


def _refuse_unknown(given: Iterable[str], known: Collection[str]) -> None:
    if unknown := next((name for name in given if name not in known), None):
        complaint = f"This name is unknown. Use one of {', '.join(known)}."
        raise serializers.ValidationError({ascii(unknown)[1:-1][:100]: [complaint]})
