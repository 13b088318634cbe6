"""Users and API tokens in the admin, and none of single sign-on's own tables."""

from typing import Any

from allauth.account import admin as _account_admin  # noqa: F401  These register what goes below.
from allauth.socialaccount import admin as _social_admin  # noqa: F401
from django.contrib import admin
from django.http import HttpRequest
from knox import admin as _knox_admin  # noqa: F401
from knox.models import AuthToken

from wprn_site.access import _user_admin  # noqa: F401  It registers users and groups.
from wprn_site.access._login import LoginForm

admin.site.login_form = LoginForm
for model in list(admin.site._registry):
    if model._meta.app_label in ("account", "socialaccount", "knox"):
        admin.site.unregister(model)


@admin.register(AuthToken)
class TokenAdmin(admin.ModelAdmin):
    """The page "API and tokens" makes one. Deleting it here revokes it."""

    list_display = ["token_key", "user", "created", "expiry"]
    fields = ["token_key", "user", "created", "expiry"]
    list_select_related = ["user"]

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> Any:
        return super().changelist_view(request, {"title": "API tokens: delete one to revoke it"})

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
