from typing import Any

from django.contrib import admin, messages
from django.contrib.auth.models import User
from django.core.exceptions import PermissionDenied
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect
from django.template.response import TemplateResponse
from django.urls import URLPattern, path
from django.views.decorators.http import require_POST

from drivers.formats.inf_warnings import some
from drivers.models import Driver


class Admin(admin.ModelAdmin):
    """A ModelAdmin with pages of its own."""

    def page(
        self, request: HttpRequest, template: str, title: str, **context: Any
    ) -> TemplateResponse:
        shared = self.admin_site.each_context(request) | {"opts": self.opts, "title": title}
        return TemplateResponse(request, template, shared | context)


class PublishingAdmin(Admin):
    """Its change page has buttons to publish and to roll back."""

    def has_publish_permission(self, request: HttpRequest) -> bool:
        return request.user.has_perm("drivers.publish_driver")

    def change_publication(self, request: HttpRequest, pk: int) -> None:
        raise NotImplementedError

    def get_urls(self) -> list[URLPattern]:
        prefix = f"drivers_{self.opts.model_name}"

        @require_POST
        def view(request: HttpRequest, pk: int) -> HttpResponse:
            require(self.has_publish_permission(request))
            self.change_publication(request, pk)
            return redirect(f"admin:{prefix}_change", pk)

        own = path(
            "<int:pk>/publishing/", self.admin_site.admin_view(view), name=f"{prefix}_publishing"
        )
        return [own, *super().get_urls()]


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
