"""What all API views share: history entries, row locks, look-ups by name and error responses."""

from collections.abc import Callable
from typing import Any

from django.contrib.admin.models import ADDITION, DELETION
from django.core import exceptions as django_errors
from django.db import IntegrityError, connection, transaction
from django.db.models import ProtectedError
from django_filters import rest_framework as filters
from rest_framework import exceptions, mixins, serializers, status, views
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
