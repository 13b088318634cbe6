from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("printers", "0011_publishers_edit_settings"),
    ]

    operations = [
        migrations.AddField(
            model_name="computer",
            name="agent_generation",
            field=models.PositiveSmallIntegerField(default=1),
        ),
        migrations.AddField(
            model_name="computer",
            name="check_result",
            field=models.JSONField(default=dict),
        ),
        migrations.AddField(
            model_name="installation",
            name="defaults_by",
            field=models.CharField(
                blank=True,
                choices=[("pc", "Set for the whole PC"), ("users", "Set for each user, at logon")],
                max_length=5,
            ),
        ),
        migrations.AddField(
            model_name="installation",
            name="note",
            field=models.TextField(blank=True),
        ),
    ]
