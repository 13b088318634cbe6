import secrets

import django.utils.timezone
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("drivers", "0010_plain_labels"),
    ]

    operations = [
        migrations.CreateModel(
            name="StorageOwner",
            fields=[
                (
                    "id",
                    models.PositiveSmallIntegerField(default=1, primary_key=True, serialize=False),
                ),
                ("token", models.CharField(default=secrets.token_hex, max_length=64)),
                ("database", models.TextField(blank=True)),
                ("generation", models.PositiveBigIntegerField(default=0)),
                ("seen_at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
            options={
                "default_permissions": [],
            },
        ),
    ]
