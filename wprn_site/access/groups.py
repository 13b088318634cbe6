"""The ready-made groups of staff, which are created after each migration."""

from typing import Any

from django.apps import apps
from django.contrib.auth.management import create_permissions
from django.contrib.auth.models import Group, Permission


def _every(*models: str) -> list[str]:
    return [f"{verb}_{model}" for model in models for verb in ("view", "add", "change", "delete")]


GROUPS = {
    "Printer operators": [
        *_every("printer", "registryvalue", "settingsprofile", "assignment"),
        *("view_computer", "delete_computer", "view_job", "change_job"),
        *("view_selection", "view_driver", "view_driverpackage", "view_supportfile"),
        *("view_alertrecipient", "change_alertrecipient"),
    ],
    "Usage viewers": ["view_usage"],
    "Driver publishers": [
        *_every("driver", "driverpackage", "supportfile", "registryvalue", "settingsprofile"),
        *("publish_driver", "view_selection", "view_printer"),
        *("view_assignment", "view_computer", "view_job"),
    ],
}


def create_groups(using: str, **kwargs: Any) -> None:
    """Create the missing groups. An existing group gains only permissions that are new.

    So a permission that an administrator has taken from a group does not come back.
    """
    permissions = Permission.objects.using(using)
    former = list(permissions.values_list("pk", flat=True))
    for label in ("drivers", "printers"):  # Django may not have made both apps' permissions yet.
        create_permissions(apps.get_app_config(label), verbosity=0, using=using)
    for name, codenames in GROUPS.items():
        group, is_new = Group.objects.using(using).get_or_create(name=name)
        own = permissions.filter(codename__in=codenames)
        added = own if is_new else own.exclude(pk__in=former)
        group.permissions.add(*added)
