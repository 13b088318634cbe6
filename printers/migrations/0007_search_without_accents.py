from typing import Any

from django.db import migrations

from printers.protocol.names import search_key


def fold_search_texts(apps: Any, schema_editor: Any) -> None:
    printers = apps.get_model("printers", "Printer").objects
    rows = list(printers.only("search_text"))
    for printer in rows:
        printer.search_text = search_key(printer.search_text)
    printers.bulk_update(rows, ["search_text"], batch_size=200)


class Migration(migrations.Migration):
    dependencies = [("printers", "0006_jobs_and_snmp")]
    operations = [migrations.RunPython(fold_search_texts)]
