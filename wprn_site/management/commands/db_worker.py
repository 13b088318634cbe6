from typing import Any

from django_tasks_db.management.commands import db_worker

from drivers.management.base import RefusingCommand
from printers.persistence import keeper


class Command(RefusingCommand, db_worker.Command):
    """The task library's worker, which refuses another database's storage as a server does."""

    requires_system_checks: Any = "__all__"
    uses_storage = True

    def handle(self, *args: Any, **options: Any) -> None:
        if not options["batch"]:
            keeper.start()
        db_worker.Command.handle(self, **options)
