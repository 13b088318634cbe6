"""The admin as a whole: its title, its first page and its menu."""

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
        from wprn_site.access.token_page import token_page

        admin.autodiscover()
        return [
            path("api-tokens/", self.admin_view(token_page), name="api_tokens"),
            *super().get_urls(),
        ]

    def check(self, app_configs: Any) -> list[Any]:
        admin.autodiscover()
        return super().check(app_configs)

    def index(self, request: HttpRequest, extra_context: Any = None) -> TemplateResponse:
        # Django makes this object before it has loaded the models, which these modules import.
        from wprn_site.dashboard import attention
        from wprn_site.dashboard.overview import Facts, Overview
        from wprn_site.server.monitoring import troubles

        facts = Facts()
        overview = Overview(request, facts)
        server_troubles = list(troubles())
        notices = list(attention.items(request, facts, server_troubles))
        context = {
            "summary": overview.summary(server_troubles, len(notices)),
            "counts": overview.groups(),
            "has_no_printers": overview.has_no_printers,
            "attention": sorted(notices, key=lambda notice: notice.tone != "bad"),
            "steps": attention.first_steps(),
        }
        return super().index(request, context)

    def each_context(self, request: HttpRequest) -> dict[str, Any]:
        return super().each_context(request) | {"has_single_sign_on": bool(settings.OIDC)}

    def get_app_list(self, request: HttpRequest, app_label: str | None = None) -> list[Any]:
        """Return the menu, with printers first.

        Background tasks are left out, because each printer shows the state of its own.
        """
        from wprn_site.access.permissions import MENU_APPS

        apps = {app["app_label"]: app for app in super().get_app_list(request, app_label)}
        for app in apps.values():
            app["models"].sort(key=lambda model: model["object_name"] != "Printer")
        labels = [app_label] if app_label else MENU_APPS
        return [apps[label] for label in labels if label in apps]
