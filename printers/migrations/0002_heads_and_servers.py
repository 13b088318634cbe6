from django.db import migrations, models

import printers.models.webpnp


class Migration(migrations.Migration):
    dependencies = [
        ("drivers", "0004_remove_findings_column"),
        ("printers", "0001_initial"),
    ]

    operations = [
        migrations.CreateModel(
            name="ServerSettings",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("fingerprint", models.CharField(max_length=64, unique=True)),
                ("base_urls", models.JSONField()),
                ("storage", models.TextField()),
                ("has_direct_urls", models.BooleanField()),
            ],
            options={
                "verbose_name_plural": "server settings",
                "ordering": ["pk"],
                "default_permissions": [],
            },
        ),
        migrations.AddField(
            model_name="webpnp",
            name="is_whole",
            field=models.BooleanField(default=True),
        ),
        migrations.AddField(
            model_name="webpnp",
            name="upload",
            field=models.ForeignKey(
                null=True,
                on_delete=printers.models.webpnp.protect_served,
                related_name="webpnp_files",
                to="drivers.driverpackage",
            ),
        ),
    ]
