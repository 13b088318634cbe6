from collections.abc import Iterable

from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.models import User
from django.db.models import Model


def record(user: User | None, objects: Iterable[Model], message: str, action: int = CHANGE) -> None:
    """Add to each object's history in the admin. Django keeps none without a user."""
    if user and (listed := list(objects)):
        LogEntry.objects.log_actions(user.pk, listed, action, message)
