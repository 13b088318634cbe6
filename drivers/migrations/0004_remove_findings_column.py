from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [("drivers", "0003_fill_publications_and_findings")]
    operations = [
        migrations.RemoveField(model_name="driverpackage", name="findings"),
        migrations.AlterField(
            model_name="packagefindings",
            name="package",
            field=models.OneToOneField(
                on_delete=models.CASCADE,
                primary_key=True,
                related_name="analysis",
                related_query_name="findings",
                serialize=False,
                to="drivers.driverpackage",
            ),
        ),
    ]
