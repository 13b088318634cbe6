from typing import Any

from django.contrib import admin, messages
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest
from django.template.response import TemplateResponse

from drivers.formats.inf_warnings import some
from drivers.models import Driver


class Admin(admin.ModelAdmin):
    """A ModelAdmin with pages of its own."""

    def page(
        self, request: HttpRequest, template: str, title: str, **context: Any
    ) -> TemplateResponse:
        shared = self.admin_site.each_context(request) | {"opts": self.opts, "title": title}
        return TemplateResponse(request, template, shared | context)

    def has_publish_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("drivers.publish_driver")


def require(permitted: bool) -> None:
    if not permitted:
        raise PermissionDenied


def user_of(request: HttpRequest) -> User:
    assert isinstance(request.user, User)
    return request.user


def announce(request: HttpRequest, verb: str, drivers: list[Driver]) -> None:
    if drivers:
        messages.success(request, f"{verb} {some(map(str, drivers), 3)}. Printers follow shortly.")
    else:
        messages.warning(request, "Nothing changed: there is no other version to switch to.")
