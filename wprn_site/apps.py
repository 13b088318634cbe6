"""This project's app, and the libraries' apps that it adjusts."""

from contextlib import ExitStack
from typing import Any

from allauth.account.apps import AccountConfig
from django.apps import AppConfig, apps
from django.conf import settings
from django.contrib import admin
from django.contrib.admin.apps import SimpleAdminConfig
from django.db.models.signals import post_migrate


class SiteConfig(AppConfig):
    name = "wprn_site"

    def ready(self) -> None:
        from drivers.signals import storage_claimed
        from wprn_site.access import groups, tokens  # noqa: F401  It connects a receiver.
        from wprn_site.server import checks  # noqa: F401  It registers them.

        storage_claimed.connect(_claim_storage)
        post_migrate.connect(groups.create_groups, sender=apps.get_app_config("printers"))
        _rename_libraries_models()


def _rename_libraries_models() -> None:
    """Proxy models could have their own names, but would change the routes and permissions."""
    apps.get_app_config("auth").verbose_name = "Users and groups"
    apps.get_app_config("knox").verbose_name = "API"
    apps.get_app_config("django_tasks_database").verbose_name = "Background work"
    token: Any = apps.get_model("knox.AuthToken")
    task = apps.get_model("django_tasks_database.DBTaskResult")
    for model, name in ((token, "API token"), (task, "background task")):
        model._meta.verbose_name, model._meta.verbose_name_plural = name, f"{name}s"
    token.__str__ = lambda self: f"Token {self.token_key[:8]} of {self.user}"


def _claim_storage(until: ExitStack, **kwargs: Any) -> None:
    from printers.persistence import custody

    until.enter_context(custody.for_command())


class SiteAdminConfig(SimpleAdminConfig):
    """The admin's pages are loaded with its routes, so that commands start without them."""

    default_site = "wprn_site.dashboard.admin_site.AdminSite"

    def ready(self) -> None:
        super().ready()
        admin.site.name  # noqa: B018  This makes the lazy site, which `wprn check` then finds.


class SignOnConfig(AccountConfig):  # type: ignore[misc]
    def ready(self) -> None:
        """Start allauth only if single sign-on is set up.

        allauth refuses to start without its middleware, which custom settings may not list.
        """
        if settings.OIDC:
            super().ready()
