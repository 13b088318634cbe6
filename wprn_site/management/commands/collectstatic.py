from typing import Any

from django.contrib.staticfiles.management.commands import collectstatic

from wprn_site.server import data_folder


class Command(collectstatic.Command):
    """Django's command, which also lets a proxy reach the files in the private data folder."""

    def handle(self, **options: Any) -> Any:
        summary = super().handle(**options)
        if not options["dry_run"]:
            data_folder.let_proxy_reach_static()
        return summary
