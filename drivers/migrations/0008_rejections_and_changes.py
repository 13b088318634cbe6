from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("drivers", "0007_trust_publisher"),
    ]

    operations = [
        migrations.AddField(
            model_name="driverpackage",
            name="is_rejected",
            field=models.BooleanField(default=False, editable=False),
        ),
        migrations.AddField(
            model_name="publication",
            name="change",
            field=models.TextField(blank=True),
        ),
    ]
