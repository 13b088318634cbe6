from allauth.account.apps import AccountConfig
from django.apps import AppConfig, apps
from django.conf import settings
from django.contrib.admin.apps import AdminConfig
from django.db.models.signals import post_migrate


class SiteConfig(AppConfig):
    name = "wprn_site"

    def ready(self) -> None:
        from wprn_site import access, checks, groups  # noqa: F401  These register receivers.

        post_migrate.connect(groups.create_groups, sender=apps.get_app_config("printers"))


class SiteAdminConfig(AdminConfig):
    default_site = "wprn_site.admin_site.AdminSite"


class SignOnConfig(AccountConfig):  # type: ignore[misc]
    def ready(self) -> None:
        """allauth insists on its middleware, which a site's own settings may well not list."""
        if settings.OIDC:
            super().ready()
