"""Who may use the API, and for how much at once. Settings name these, so no view is imported."""

from typing import Any

from django.contrib.auth.models import User
from knox.auth import TokenAuthentication
from rest_framework import exceptions, pagination, permissions
from rest_framework.request import Request

from drivers import publishing


class StaffToken(TokenAuthentication):  # type: ignore[misc]
    def authenticate_credentials(self, token: bytes) -> tuple[User, Any]:
        if not token.isalnum():  # Knox would fail on bytes that are no text.
            raise exceptions.AuthenticationFailed("Invalid token.")
        user, stored = super().authenticate_credentials(token)
        if not user.is_staff:
            raise exceptions.AuthenticationFailed("This token's user is no longer staff.")
        return user, stored


class AsInTheAdmin(permissions.BasePermission):
    """A view's `needs` names the permission for each of its own actions."""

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
        raise exceptions.PermissionDenied("This needs the permission to publish drivers.")
