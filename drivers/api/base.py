"""What all API views share: history entries, row locks, strict input and error responses.

Input that Django REST framework would ignore is refused, as a script takes silence for success.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from django.contrib.admin.models import ADDITION, DELETION
from django.core import exceptions as django_errors
from django.db import IntegrityError, connection, transaction
from django.db.models import ProtectedError
from django_filters import rest_framework as filters
from rest_framework import exceptions, mixins, parsers, serializers, status, views
from rest_framework.request import Request
from rest_framework.response import Response

from drivers import history, publishing
from drivers.archives.errors import PackageError
from drivers.deletion import why_protected
from drivers.locks import lock_row
from drivers.storage.base import StorageError


class KeepsHistory:
    """Records each change that a view makes on the object's History page in the admin."""

    request: Any

    def get_object(self) -> Any:
        """Return the object. For a change, lock its row first.

        The row is then read again, because another request may have changed it during the wait.
        """
        found = super().get_object()  # type: ignore[misc]
        is_change = self.request.method != "GET" and connection.in_atomic_block
        if is_change and lock_row(type(found), found.pk):
            return super().get_object()  # type: ignore[misc]
        return found

    @transaction.atomic
    def perform_create(self, serializer: Any) -> None:
        history.record(self.request.user, [serializer.save()], "Added by the API.", ADDITION)

    @transaction.atomic
    def perform_update(self, serializer: Any) -> None:
        names = ", ".join(serializer.validated_data) or "nothing"
        history.record(self.request.user, [serializer.save()], f"Changed {names} by the API.")

    @transaction.atomic
    def perform_destroy(self, instance: Any) -> None:
        history.record(self.request.user, [instance], "Deleted by the API.", DELETION)
        instance.delete()


class UpdatesInTurn(mixins.UpdateModelMixin):
    """Reads, checks and saves in one transaction, so concurrent changes of a row are not lost."""

    def update(self, request: Request, *args: Any, **kwargs: Any) -> Response:
        _ = request.data  # Read the body first, so that a slow client keeps no transaction open.
        with transaction.atomic():
            return super().update(request, *args, **kwargs)


class KeyFilter(filters.CharFilter):  # type: ignore[misc]
    """Filters by a name's lower-case key, because SQLite ignores case only in ASCII letters."""

    def __init__(self, field_name: str, key_of: Callable[[str], str], **options: Any) -> None:
        super().__init__(field_name, **options)
        self._key_of = key_of

    def filter(self, rows: Any, name: str) -> Any:
        return super().filter(rows, name and self._key_of(name))


def handle(error: Exception, context: Any) -> Response | None:
    """Turn an exception into an error response. This is the API's EXCEPTION_HANDLER."""
    match error:
        case django_errors.ValidationError():
            error = exceptions.ValidationError(serializers.as_serializer_error(error))
        case PackageError():
            error = exceptions.ValidationError({"file": [str(error)]})
        case ProtectedError():
            return _error_response(why_protected(error), status.HTTP_409_CONFLICT)
        case IntegrityError() | publishing.OutdatedError():
            return _error_response(
                "Someone else changed this at the same time. Try again.", status.HTTP_409_CONFLICT
            )
        case StorageError():
            return _error_response(str(error), status.HTTP_503_SERVICE_UNAVAILABLE)
    return views.exception_handler(error, context)


def _error_response(detail: str, code: int) -> Response:
    return Response({"detail": detail}, code)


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
