from typing import Any

from django.db import migrations


def name_uploads(apps: Any, schema_editor: Any) -> None:
    packages = apps.get_model("printers", "WebPnp").objects
    builds = apps.get_model("drivers", "DriverBuild").objects
    for sha256, upload in builds.order_by("pk").values_list("sha256", "package"):
        packages.filter(build_key=f"builds/{sha256}.cab").update(upload=upload)


def record_base_urls(apps: Any, schema_editor: Any) -> None:
    """Until a server has started and said so itself, what is live shows what it serves."""
    live = apps.get_model("printers", "WebPnp").objects.filter(retired_at=None)
    if urls := sorted(live.values_list("base_url", flat=True).distinct()):
        apps.get_model("printers", "ServerSettings").objects.create(
            fingerprint="upgraded", base_urls=urls, storage="", has_direct_urls=False
        )


class Migration(migrations.Migration):
    dependencies = [("printers", "0002_heads_and_servers")]
    operations = [migrations.RunPython(name_uploads), migrations.RunPython(record_base_urls)]
