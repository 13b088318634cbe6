from typing import Any

from django.db import migrations
from django.db.models import F


def describe_kept_jobs(apps: Any, schema_editor: Any) -> None:
    """Keep the order of the jobs that have documents, and note what they were accepted for."""
    jobs = apps.get_model("printers", "Job").objects
    printers = apps.get_model("printers", "Printer").objects
    jobs.update(source=F("address"))
    kept = list(jobs.filter(urgency__lt=2).order_by("queued_at", "pk"))
    concerned = printers.filter(pk__in=jobs.filter(urgency__lt=2).values("printer"))
    own = {printer.pk: printer for printer in concerned}
    for turn, job in enumerate(kept, 1):
        printer = own[job.printer_id]
        job.turn, job.made_for = turn, job.device
        job.made_by = job.made_by or printer.driver_id  # Test pages had none.
        formats = set(printer.device_traits.get("formats", ())) - {"application/octet-stream"}
        if job.format and (printer.language or formats):
            job.device_formats = job.format  # All that matters is that some format was known.
    jobs.bulk_update(kept, ["turn", "made_by", "made_for", "device_formats"], batch_size=100)


class Migration(migrations.Migration):
    dependencies = [("printers", "0020_turns_and_identities")]

    operations = [migrations.RunPython(describe_kept_jobs)]
