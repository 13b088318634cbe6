from typing import Any

import django.db.models.deletion
from django.db import migrations, models

from printers.protocol.names import name_key


def link_by_name(apps: Any, schema_editor: Any) -> None:
    """Link each driver request to the printer that has its name, or else to the one that had it."""
    printers = dict(
        apps.get_model("printers", "FormerName").objects.values_list("name_key", "printer")
    )
    printers.update(apps.get_model("printers", "Printer").objects.values_list("name_key", "pk"))
    requests = apps.get_model("printers", "Selection").objects.exclude(outcome="unknown_printer")
    for name in set(requests.values_list("printer_name", flat=True)):
        if printer := printers.get(name_key(name)):
            requests.filter(printer_name=name).update(printer=printer)


class Migration(migrations.Migration):
    dependencies = [("printers", "0015_driverless")]

    operations = [
        migrations.AddField(
            model_name="selection",
            name="printer",
            field=models.ForeignKey(
                db_constraint=False,
                db_index=False,
                editable=False,
                null=True,
                on_delete=django.db.models.deletion.SET_NULL,
                related_name="+",
                to="printers.printer",
            ),
        ),
        migrations.RunPython(link_by_name, migrations.RunPython.noop),
    ]
