"""Ready-made groups. One that exists gains only the permissions that an upgrade brings."""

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
    permissions = Permission.objects.using(using)
    former = list(permissions.values_list("pk", flat=True))
    for label in ("drivers", "printers"):  # Django may not have reached both yet.
        create_permissions(apps.get_app_config(label), verbosity=0, using=using)
    for name, codenames in GROUPS.items():
        group, is_new = Group.objects.using(using).get_or_create(name=name)
        own = permissions.filter(codename__in=codenames)
        group.permissions.add(*own if is_new else own.exclude(pk__in=former))
