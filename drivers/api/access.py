"""The API's authentication, permissions and page size.

The settings name these classes, so this module must not import a view.
"""

from typing import Any

from django.contrib.auth.models import User
from knox.auth import TokenAuthentication
from rest_framework import exceptions, pagination, permissions
from rest_framework.request import Request

from drivers import publishing


class StaffToken(TokenAuthentication):  # type: ignore[misc]
    """Accepts an API token only while its user is staff, and is not suspended."""

    def authenticate_credentials(self, token: bytes) -> tuple[User, Any]:
        if not token.isalnum():  # Knox would crash on bytes that are not text.
            raise exceptions.AuthenticationFailed("Invalid token.")
        user, stored = super().authenticate_credentials(token)
        if not user.is_staff:
            raise exceptions.AuthenticationFailed("This token's user is no longer staff.")
        if hasattr(user, "suspension"):
            raise exceptions.AuthenticationFailed(
                "This token is suspended until its user logs in to the admin again."
            )
        return user, stored


class AsInTheAdmin(permissions.BasePermission):
    """Requires the permission that the admin requires for the same action.

    A view with extra actions maps each to a permission in its `needs` attribute.
    """

    _VERBS = {
        "create": ["add"],
        "update": ["change"],
        "partial_update": ["change"],
        "destroy": ["delete"],
    }

    def has_permission(self, request: Request, view: Any) -> bool:
        if own := getattr(view, "needs", {}).get(view.action):
            return bool(request.user.has_perm(own))
        verbs = self._VERBS.get(view.action, ["view", "change"])
        options = view.queryset.model._meta
        return any(
            request.user.has_perm(f"{options.app_label}.{verb}_{options.model_name}")
            for verb in verbs
        )


class Pages(pagination.PageNumberPagination):
    page_size, page_size_query_param, max_page_size = 100, "page_size", 1000


def require_publisher(request: Request) -> None:
    if not request.user.has_perm(publishing.PERMISSION):
        raise exceptions.PermissionDenied("This needs the group Driver publishers.")
