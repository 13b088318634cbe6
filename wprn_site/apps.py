"""This project's app, and the libraries' apps that it renames or adjusts."""

from allauth.account.apps import AccountConfig
from django.apps import AppConfig, apps
from django.conf import settings
from django.contrib.admin.apps import AdminConfig
from django.contrib.auth.apps import AuthConfig
from django.db.models.signals import post_migrate
from django_tasks_db.apps import TasksAppConfig


class SiteConfig(AppConfig):
    name = "wprn_site"

    def ready(self) -> None:
        from wprn_site import access, checks, groups  # noqa: F401  These register receivers.

        post_migrate.connect(groups.create_groups, sender=apps.get_app_config("printers"))


class SiteAdminConfig(AdminConfig):
    default_site = "wprn_site.admin_site.AdminSite"


class UsersConfig(AuthConfig):
    verbose_name = "Users and groups"


class TokensConfig(AppConfig):
    name = "knox"
    verbose_name = "API"


class TasksConfig(TasksAppConfig):
    verbose_name = "Background work"


class SignOnConfig(AccountConfig):  # type: ignore[misc]
    def ready(self) -> None:
        """Start allauth only if single sign-on is set up.

        allauth refuses to start without its middleware, which custom settings may not list.
        """
        if settings.OIDC:
            super().ready()
