"""Puts users and API tokens in the admin, and takes the libraries' own tables out."""

from typing import Any

from allauth.account import admin as _account_admin  # noqa: F401  Importing registers their models.
from allauth.socialaccount import admin as _social_admin  # noqa: F401
from django.contrib import admin
from django.http import HttpRequest
from knox import admin as _knox_admin  # noqa: F401
from knox.models import AuthToken

from drivers.admin.base import user_of
from wprn_site.access import tokens, user_admin  # noqa: F401  It registers users and groups.
from wprn_site.access.user_admin import LoginForm

admin.site.login_form = LoginForm
for model in list(admin.site._registry):
    if model._meta.app_label in ("account", "socialaccount", "knox"):
        admin.site.unregister(model)


@admin.register(AuthToken)
class TokenAdmin(admin.ModelAdmin):
    """Lists tokens, and revokes those that are deleted. The page "API and tokens" makes them."""

    list_display = ["starts_with", "named", "state", "user", "created", "expiry"]
    fields = ["starts_with", "named", "state", "user", "created", "expiry"]
    list_select_related = ["user__suspension", "name"]

    @admin.display(description="name")
    def named(self, token: AuthToken) -> str:
        return str(getattr(token, "name", "No name"))

    def state(self, token: AuthToken) -> str:
        return tokens.state_of(token)[1]

    def delete_model(self, request: HttpRequest, obj: AuthToken) -> None:
        self.delete_queryset(request, AuthToken.objects.filter(pk=obj.pk))

    def delete_queryset(self, request: HttpRequest, queryset: Any) -> None:
        tokens.revoke(queryset, user_of(request))

    @admin.display(ordering="token_key")
    def starts_with(self, token: AuthToken) -> str:
        return str(token.token_key)

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> Any:
        return super().changelist_view(request, {"title": "API tokens: delete one to revoke it"})

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
