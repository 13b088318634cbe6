import os
import signal
import sys
from contextlib import suppress
from typing import Any

from django.contrib.staticfiles.management.commands import runserver
from django.core.management import CommandError
from django.db import Error
from django.utils.autoreload import DJANGO_AUTORELOAD_ENV

from drivers.management.base import new_site_note, set_up_new_site
from drivers.storage.base import StorageError
from printers.persistence import custody, keeper
from wprn_site.server import checks


class Command(runserver.Command):
    """Django's development server, which first sets up the database if it is new."""

    def run(self, **options: Any) -> None:
        if set_up_new_site():
            self.stdout.write(new_site_note())
        try:
            with suppress(Error), custody.for_command():  # Django tells of missing migrations.
                pass
        except StorageError as error:
            raise CommandError(str(error)) from error
        signal.signal(signal.SIGTERM, lambda *args: sys.exit(0))  # So that exit handlers run.
        try:
            super().run(**options)
        finally:
            # When the reloader is stopped, it kills the process that serves.
            if options["use_reloader"] and not os.environ.get(DJANGO_AUTORELOAD_ENV):
                keeper.note_stop()

    def on_bind(self, server_port: Any) -> None:
        super().on_bind(server_port)
        self.stdout.write(
            "To prepare driver downloads, run `wprn build_webpnp` or `wprn db_worker`."
        )
        for warning in checks.about_ports({"http": int(server_port)}):
            self.stdout.write(warning)
        self.stdout.flush()
