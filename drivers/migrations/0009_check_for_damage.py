from typing import Any

from django.db import migrations


def check_again(apps: Any, schema_editor: Any) -> None:
    """Have the server analyse each package anew. Earlier releases served damaged files."""
    apps.get_model("drivers", "PackageFindings").objects.update(checked_with="")


class Migration(migrations.Migration):
    dependencies = [("drivers", "0008_rejections_and_changes")]
    operations = [migrations.RunPython(check_again)]
