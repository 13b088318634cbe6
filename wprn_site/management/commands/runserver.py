from typing import Any

from django.contrib.staticfiles.management.commands import runserver

from drivers.management.base import new_site_note, set_up_new_site
from wprn_site.server import checks


class Command(runserver.Command):
    """Django's development server, which first sets up the database if it is new."""

    def check_migrations(self) -> None:
        if set_up_new_site():
            self.stdout.write(new_site_note())
        super().check_migrations()

    def on_bind(self, server_port: Any) -> None:
        super().on_bind(server_port)
        self.stdout.write(
            "To prepare driver downloads, run `wprn build_webpnp` or `wprn db_worker`."
        )
        for warning in checks.about_ports({"http": int(server_port)}):
            self.stdout.write(warning)
        self.stdout.flush()
