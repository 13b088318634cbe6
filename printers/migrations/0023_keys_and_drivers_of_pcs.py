import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("printers", "0022_answers_of_imports"),
    ]

    operations = [
        migrations.AddField(
            model_name="computer",
            name="is_protected",
            field=models.BooleanField(default=False, verbose_name="protected print mode"),
        ),
        migrations.AddField(
            model_name="computer",
            name="next_key",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.SET_NULL,
                related_name="+",
                to="printers.agentkey",
            ),
        ),
        migrations.AddField(
            model_name="installation",
            name="driver_name",
            field=models.TextField(blank=True),
        ),
    ]
