from typing import Any

from django.contrib.auth.management.commands import createsuperuser

from drivers.management.base import new_site_note, set_up_new_site


class Command(createsuperuser.Command):
    """Django's command, which first sets up the database if this is a new server."""

    def execute(self, *args: Any, **options: Any) -> Any:
        if set_up_new_site():
            self.stdout.write(new_site_note())
        return super().execute(*args, **options)
