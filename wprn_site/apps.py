"""This project's app, and the libraries' apps that it adjusts."""

from contextlib import ExitStack
from typing import Any

from allauth.account.apps import AccountConfig
from django.apps import AppConfig, apps
from django.conf import settings
from django.contrib.admin.apps import AdminConfig
from django.db.models.signals import post_migrate


class SiteConfig(AppConfig):
    name = "wprn_site"

    def ready(self) -> None:
        from drivers.signals import storage_claimed
        from wprn_site.access import groups

        storage_claimed.connect(_claim_storage)
        post_migrate.connect(groups.create_groups, sender=apps.get_app_config("printers"))


def _claim_storage(until: ExitStack, **kwargs: Any) -> None:
    from printers.persistence import custody

    until.enter_context(custody.for_command())


class SiteAdminConfig(AdminConfig):
    default_site = "wprn_site.dashboard.admin_site.AdminSite"


class SignOnConfig(AccountConfig):  # type: ignore[misc]
    def ready(self) -> None:
        """Start allauth only if single sign-on is set up.

        allauth refuses to start without its middleware, which custom settings may not list.
        """
        if settings.OIDC:
            super().ready()
