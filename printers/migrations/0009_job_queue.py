import uuid

import django.db.models.deletion
from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = [
        ("printers", "0008_deployment"),
    ]

    operations = [
        migrations.CreateModel(
            name="OutputDevice",
            fields=[
                ("key", models.TextField(primary_key=True, serialize=False)),
                (
                    "condition",
                    models.CharField(
                        blank=True,
                        choices=[
                            ("busy", "the printer is busy"),
                            ("off", "the printer is off or not answering"),
                            (
                                "stopped",
                                "the printer has stopped, and may be jammed or out of paper",
                            ),
                            ("error", "IT staff must correct a fault"),
                        ],
                        max_length=10,
                    ),
                ),
                ("problem", models.TextField(blank=True)),
                ("took_job_at", models.DateTimeField(null=True)),
            ],
            options={
                "default_permissions": [],
            },
        ),
        migrations.CreateModel(
            name="Sender",
            fields=[
                ("id", models.UUIDField(default=uuid.uuid4, primary_key=True, serialize=False)),
                ("heartbeats", models.BigIntegerField(default=0)),
                ("seen_at", models.DateTimeField()),
            ],
            options={
                "default_permissions": [],
            },
        ),
        migrations.AlterModelOptions(
            name="job",
            options={"default_permissions": ["view", "change"]},
        ),
        migrations.AddField(
            model_name="job", name="made_by", field=models.BigIntegerField(null=True)
        ),
        migrations.AddField(
            model_name="job", name="may_still_print", field=models.BooleanField(default=False)
        ),
        migrations.AddField(
            model_name="job", name="reprinted_as", field=models.IntegerField(null=True)
        ),
        migrations.AddField(
            model_name="job",
            name="attempts",
            field=models.PositiveSmallIntegerField(default=0),
        ),
        migrations.AddField(
            model_name="job",
            name="document",
            field=models.CharField(blank=True, max_length=32),
        ),
        migrations.AddField(
            model_name="job",
            name="document_key",
            field=models.BinaryField(default=b""),
        ),
        migrations.AddField(
            model_name="job",
            name="is_open",
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name="job",
            name="is_test_page",
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name="job",
            name="moved_from",
            field=models.BigIntegerField(null=True),
        ),
        migrations.AddField(
            model_name="job",
            name="old_number",
            field=models.IntegerField(null=True),
        ),
        migrations.AddField(
            model_name="job",
            name="part_of",
            field=models.IntegerField(null=True),
        ),
        migrations.AddField(
            model_name="job",
            name="queued_at",
            field=models.DateTimeField(null=True),
        ),
        migrations.AddField(
            model_name="job",
            name="stage",
            field=models.CharField(
                choices=[
                    ("incoming", "Arriving"),
                    ("waiting", "Waiting"),
                    ("sending", "Being sent"),
                    ("at_device", "At the printer"),
                    ("canceling", "Being canceled"),
                    ("printed", "Printed"),
                    ("in_doubt", "May not have printed"),
                    ("failed", "Failed"),
                    ("canceled", "Canceled"),
                ],
                default="",
                max_length=10,
                verbose_name="state",
            ),
            preserve_default=False,
        ),
        migrations.AddField(
            model_name="job",
            name="ticket",
            field=models.BinaryField(default=b""),
        ),
        migrations.AddField(
            model_name="printer",
            name="holds_jobs",
            field=models.BooleanField(
                default=False,
                help_text="Accept new jobs, but keep them on the server until this is turned off.",
                verbose_name="hold jobs",
            ),
        ),
        migrations.AddField(
            model_name="printer",
            name="printed_once_sent",
            field=models.BooleanField(
                default=False,
                help_text="Only for a device whose jobs all print, but show as “May not have printed”. A job that such a device loses then goes unnoticed.",
                verbose_name="count a job as printed once it is sent",
            ),
        ),
        migrations.AlterField(
            model_name="job",
            name="address",
            field=models.CharField(blank=True, max_length=64, verbose_name="PC"),
        ),
        migrations.AlterField(
            model_name="job",
            name="id",
            field=models.AutoField(primary_key=True, serialize=False, verbose_name="job"),
        ),
        migrations.AlterField(
            model_name="job",
            name="name",
            field=models.CharField(max_length=255, verbose_name="title"),
        ),
        migrations.AddField(
            model_name="outputdevice",
            name="sender",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.SET_NULL,
                related_name="+",
                to="printers.sender",
            ),
        ),
        migrations.AddField(
            model_name="job",
            name="urgency",
            field=models.GeneratedField(
                db_persist=True,
                expression=models.Case(
                    models.When(
                        stage__in=["incoming", "waiting", "sending", "at_device", "canceling"],
                        then=0,
                    ),
                    models.When(models.Q(("document", ""), _negated=True), then=1),
                    default=2,
                ),
                output_field=models.SmallIntegerField(),
            ),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["stage", "device", "queued_at", "id"], name="job_turns"),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["stage", "device", "printer", "id"], name="job_queues"),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(fields=["urgency", "-id"], name="job_list"),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(
                condition=models.Q(("is_open", True)), fields=["seen_at"], name="open_jobs"
            ),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(
                condition=models.Q(("part_of__isnull", False)),
                fields=["part_of"],
                name="job_part_of",
            ),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(
                condition=models.Q(("moved_from__isnull", False)),
                fields=["moved_from"],
                name="job_moved_from",
            ),
        ),
        migrations.AddIndex(
            model_name="job",
            index=models.Index(
                condition=models.Q(("old_number__isnull", False)),
                fields=["old_number"],
                name="job_old_number",
            ),
        ),
    ]
