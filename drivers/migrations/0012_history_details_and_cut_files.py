from typing import Any

from django.db import migrations, models


def check_again(apps: Any, schema_editor: Any) -> None:
    """Have the server analyse each package anew. Earlier releases served some cut files."""
    apps.get_model("drivers", "PackageFindings").objects.update(checked_with="")


class Migration(migrations.Migration):
    dependencies = [("drivers", "0011_storage_owner")]
    operations = [
        migrations.AddField(
            "publication", "upload_details", models.TextField(blank=True, db_default="")
        ),
        migrations.RunPython(check_again),
    ]
