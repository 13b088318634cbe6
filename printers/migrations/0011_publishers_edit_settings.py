from typing import Any

from django.db import migrations


def grant(apps: Any, schema_editor: Any) -> None:
    """Only driver publishers may set values that run code, so their group must be able to edit."""
    permissions = apps.get_model("auth", "Permission").objects.filter(
        content_type__app_label="printers",
        content_type__model__in=["registryvalue", "settingsprofile"],
    )
    for group in apps.get_model("auth", "Group").objects.filter(name="Driver publishers"):
        group.permissions.add(*permissions)


class Migration(migrations.Migration):
    dependencies = [
        ("auth", "0012_alter_user_first_name_max_length"),
        ("contenttypes", "0002_remove_content_type_name"),
        ("printers", "0010_stages_of_relayed_jobs"),
    ]
    operations = [migrations.RunPython(grant)]
