from typing import Any

from django.db import migrations
from django.db.models import F

PENDING, PROCESSING, CANCELED, ABORTED, COMPLETED = 3, 5, 7, 8, 9


def give_stages(apps: Any, schema_editor: Any) -> None:
    """Jobs used to be relayed, so no document of an earlier job was ever stored."""
    jobs = apps.get_model("printers", "Job").objects
    jobs.update(old_number=F("device_job"))
    in_doubt = {
        "stage": "in_doubt",
        "state": ABORTED,
        "problem": "The server was upgraded while it was sending it.",
    }
    jobs.filter(state=CANCELED).update(stage="canceled")
    jobs.filter(state=ABORTED).update(stage="failed")
    jobs.filter(state=COMPLETED).update(stage="printed")
    jobs.filter(state=COMPLETED, problem="").update(
        problem="The printer took it before the upgrade, when jobs were not followed further."
    )
    jobs.filter(state=PROCESSING).update(**in_doubt)
    # An IPP device already has the first of this job's documents, and waits for the others.
    jobs.filter(state=PENDING, size__gt=0, problem="").exclude(device="").update(**in_doubt)
    jobs.filter(state=PENDING).update(stage="incoming", is_open=True, size=0, device_job=None)


class Migration(migrations.Migration):
    dependencies = [("printers", "0009_job_queue")]
    operations = [migrations.RunPython(give_stages)]
