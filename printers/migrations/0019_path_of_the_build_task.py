from typing import Any

from django.db import migrations


def follow_the_move(apps: Any, schema_editor: Any) -> None:
    """A queued task's row holds the dotted path of its function."""
    tasks = apps.get_model("django_tasks_database", "DBTaskResult").objects
    moved = tasks.filter(task_path="printers.building.tasks.build_due_printers")
    moved.update(task_path="printers.webpnp.tasks.build_due_printers")


class Migration(migrations.Migration):
    dependencies = [
        ("printers", "0018_refused_jobs"),
        ("django_tasks_database", "0021_conditional_partial_index_ordering"),
    ]

    operations = [migrations.RunPython(follow_the_move)]
