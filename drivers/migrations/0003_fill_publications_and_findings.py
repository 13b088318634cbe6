from typing import Any

from django.db import migrations


def move_findings(apps: Any, schema_editor: Any) -> None:
    packages = apps.get_model("drivers", "DriverPackage").objects.values_list("pk", "findings")
    for pk, content in packages.iterator(chunk_size=1):
        apps.get_model("drivers", "PackageFindings").objects.create(package_id=pk, content=content)


def record_publications(apps: Any, schema_editor: Any) -> None:
    """Versions that have one time of publication were published together."""
    versions = apps.get_model("drivers", "DriverVersion").objects.exclude(published_at=None)
    entry = apps.get_model("drivers", "PublishedVersion")
    for at in list(
        versions.order_by("published_at").values_list("published_at", flat=True).distinct()
    ):
        together = versions.filter(published_at=at)
        names = together.values_list("package__name", flat=True).distinct()
        publication = apps.get_model("drivers", "Publication").objects.create(
            at=at, upload_names=", ".join(sorted(names))
        )
        keys = together.values_list("pk", flat=True)
        entry.objects.bulk_create(entry(publication=publication, version_id=pk) for pk in keys)


class Migration(migrations.Migration):
    dependencies = [("drivers", "0002_publications_and_findings")]
    operations = [migrations.RunPython(move_findings), migrations.RunPython(record_publications)]
