from typing import Any

from django.conf import settings
from django.contrib import admin
from django.http import HttpRequest
from django.template.response import TemplateResponse
from django.urls import path


class AdminSite(admin.AdminSite):
    site_header = site_title = "WPRN admin"
    index_title = "Overview"
    site_url = "/printers/"

    def get_urls(self) -> list[Any]:
        from wprn_site.access._token_page import token_page

        return [
            path("api-tokens/", self.admin_view(token_page), name="api_tokens"),
            *super().get_urls(),
        ]

    def index(self, request: HttpRequest, extra_context: Any = None) -> TemplateResponse:
        from wprn_site import attention  # Models cannot be imported before the site is made.

        context = {"attention": list(attention.items(request)), "steps": attention.first_steps()}
        return super().index(request, context)

    def each_context(self, request: HttpRequest) -> dict[str, Any]:
        return super().each_context(request) | {"has_single_sign_on": bool(settings.OIDC)}

    def get_app_list(self, request: HttpRequest, app_label: str | None = None) -> list[Any]:
        # Not the tasks' own table: a build's state is on its printer.
        order = ["printers", "drivers", "auth", "knox"]
        listed = [a for a in super().get_app_list(request, app_label) if a["app_label"] in order]
        for app in listed:
            app["name"] = "API" if app["app_label"] == "knox" else app["name"]
            app["models"].sort(key=lambda model: model["object_name"] != "Printer")
        return sorted(listed, key=lambda app: order.index(app["app_label"]))
