from typing import Any

from django.db import migrations, models

_SEQUENCE = "FROM sqlite_sequence WHERE name = 'printers_job'"


def set_last_number_aside(apps: Any, schema_editor: Any) -> None:
    """SQLite changes a table by copying it, which forgets the numbers of deleted jobs."""
    if schema_editor.connection.vendor == "sqlite":
        schema_editor.execute(f"CREATE TEMPORARY TABLE last_job AS SELECT name, seq {_SEQUENCE}")


def restore_last_number(apps: Any, schema_editor: Any) -> None:
    if schema_editor.connection.vendor == "sqlite":
        schema_editor.execute(f"DELETE {_SEQUENCE}")
        schema_editor.execute("INSERT INTO sqlite_sequence SELECT name, seq FROM last_job")
        schema_editor.execute("DROP TABLE last_job")


class Migration(migrations.Migration):
    dependencies = [
        ("printers", "0019_path_of_the_build_task"),
    ]

    operations = [
        migrations.RunPython(set_last_number_aside),
        migrations.DeleteModel(
            name="SocketJob",
        ),
        migrations.RemoveIndex(
            model_name="job",
            name="job_turns",
        ),
        migrations.RemoveField(
            model_name="job",
            name="state",
        ),
        migrations.AddField(
            model_name="job",
            name="device_formats",
            field=models.TextField(blank=True),
        ),
        migrations.AddField(
            model_name="job",
            name="device_job_identity",
            field=models.JSONField(null=True),
        ),
        migrations.AddField(
            model_name="job",
            name="is_held",
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name="job",
            name="made_for",
            field=models.TextField(blank=True),
        ),
        migrations.AddField(
            model_name="job",
            name="moving_to",
            field=models.BigIntegerField(null=True),
        ),
        migrations.AddField(
            model_name="job",
            name="source",
            field=models.CharField(blank=True, max_length=64),
        ),
        migrations.AddField(
            model_name="job",
            name="turn",
            field=models.BigIntegerField(default=0),
        ),
        migrations.AddField(
            model_name="outputdevice",
            name="identity",
            field=models.JSONField(default=dict),
        ),
        migrations.AddField(
            model_name="outputdevice",
            name="is_silent",
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name="outputdevice",
            name="place",
            field=models.TextField(blank=True, db_index=True),
        ),
        migrations.AddField(
            model_name="outputdevice",
            name="stranger",
            field=models.JSONField(default=dict),
        ),
        migrations.AlterField(
            model_name="job",
            name="device_job",
            field=models.IntegerField(null=True),
        ),
        migrations.AlterField(
            model_name="outputdevice",
            name="condition",
            field=models.CharField(
                blank=True,
                choices=[
                    ("busy", "the printer is busy"),
                    ("off", "the printer is off or not answering"),
                    ("stopped", "the printer has stopped, and may be jammed or out of paper"),
                    ("error", "IT staff must correct a fault"),
                    ("unsure", "the printer has not confirmed a job yet"),
                    ("silent", "the printer does not react, and may need to be restarted"),
                    ("stranger", "IT staff must confirm that the printer has been replaced"),
                ],
                max_length=10,
            ),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["stage", "device", "turn", "id"], name="job_turns"),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["turn"], name="job_last_turn"),
        ),
        migrations.RunPython(restore_last_number),
    ]
