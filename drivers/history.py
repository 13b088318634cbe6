"""Records who changed what: on the admin's History pages, and in the driver history."""

import getpass
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from datetime import timedelta
from typing import Any

from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.models import User
from django.db.models import Max, Model, Q, QuerySet
from django.utils import timezone
from django.utils.text import capfirst

from drivers.models import Driver, DriverPackage, Publication, PublishedVersion

_SECRET_FIELD = re.compile(r"password|token|secret|private_key|^url$")
_PASSWORD_IN_URL = re.compile(r"(://[^:\s]*):\S*@")
_LONGEST_VALUE = 2000


def record(user: User | None, objects: Iterable[Model], message: str, action: int = CHANGE) -> None:
    """Add an entry to each object's history. Without a user, Django can keep no entry."""
    objects = list(objects)
    if user and objects:
        LogEntry.objects.log_actions(user.pk, objects, action, message)


def record_update(user: User | None, objects: Iterable[Model], **new: Any) -> None:
    """Record the old and new values of a bulk update. The objects must hold the old values.

    An object that has the new values already gets no entry.
    """
    new = {name: value.pk if isinstance(value, Model) else value for name, value in new.items()}
    by_old_values = defaultdict(list)
    for each in objects:
        by_old_values[tuple(map(each.serializable_value, new))].append(each)
    for old_values, alike in by_old_values.items():
        old = dict(zip(new, old_values, strict=True))
        if changes := describe_changes(type(alike[0]), old, new):
            record(user, alike, " ".join(changes))


def describe_changes(
    model: type[Model],
    old: Mapping[str, Any],
    new: Mapping[str, Any],
    secret: Collection[str] = (),
) -> list[str]:
    """Return a sentence for each field whose value differs. Values are as in `model_to_dict`.

    Passwords, tokens and the fields in `secret` are named without their values.
    """
    sentences = []
    for name, value in new.items():
        field: Any = model._meta.get_field(name)
        if field.many_to_many:
            sentences += _describe_members(field.verbose_name, old[name], value)
        elif old[name] == value:
            continue
        elif name in secret or _SECRET_FIELD.search(name):
            sentences.append(f"{capfirst(field.verbose_name)}: changed.")
        else:
            before = _in_words(field, old[name])
            after = _in_words(field, value)
            sentences.append(f"{capfirst(field.verbose_name)}: {before} → {after}.")
    return sentences


def _describe_members(label: str, old: list[Model], new: list[Model]) -> list[str]:
    sentences = []
    if added := sorted(f"“{each}”" for each in set(new) - set(old)):
        sentences.append(f"Added to {label}: {', '.join(added)}.")
    if removed := sorted(f"“{each}”" for each in set(old) - set(new)):
        sentences.append(f"Removed from {label}: {', '.join(removed)}.")
    return sentences


def _in_words(field: Any, value: Any) -> str:
    """Return a stored value in quotes, as the admin's forms show it."""
    if field.is_relation and value is not None:
        value = field.related_model._default_manager.filter(pk=value).first()
    elif field.choices:
        value = dict(field.flatchoices).get(value, value)
    elif isinstance(value, bool):
        value = "Yes" if value else "No"
    if value is None or value == "":
        return "(empty)"
    text = _PASSWORD_IN_URL.sub(r"\1@", str(value)[: 2 * _LONGEST_VALUE])
    if len(text) > _LONGEST_VALUE:
        text = f"{text[:_LONGEST_VALUE]}…"
    return f"“{text}”"


def publications_of(drivers: QuerySet[Driver]) -> QuerySet[Publication]:
    """Return the drivers' publications and rollbacks, the latest first."""
    entries = PublishedVersion.objects.filter(version__driver__in=drivers.values("pk"))
    return Publication.objects.filter(
        Q(pk__in=entries.values("publication")) | Q(pk__in=entries.values("undone_by"))
    )


def record_change(
    change: str,
    subjects: list[DriverPackage] | list[Driver],
    user: User | None = None,
    by_name: str = "",
) -> Publication:
    """Record a change in the driver history, and on the History page of each subject."""
    record(user, subjects, change)
    return add_entry(subjects, user, change=change, by_name=by_name)


def add_entry(
    uploads: Iterable[object],
    user: User | None,
    undoes: int | None = None,
    change: str = "",
    by_name: str = "",
) -> Publication:
    """Add an entry to the driver history."""
    uploads = list(uploads)
    # Versions rank by this time, so it must advance even if the clock goes back.
    latest = Publication.objects.aggregate(at=Max("at"))["at"]
    now = timezone.now()
    return Publication.objects.create(
        at=max(now, latest + timedelta(microseconds=1)) if latest else now,
        by=user,
        by_name=by_name or (user.get_username() if user else _command_user()),
        change=change,
        upload_names=names_of(uploads),
        upload_details="; ".join(
            _details_of(each)
            for each in sorted(uploads, key=str)
            if isinstance(each, DriverPackage)
        ),
        undoes_id=undoes,
    )


def _details_of(package: DriverPackage) -> str:
    numbers = (
        package.versions.exclude(number="").order_by("number").values_list("number", flat=True)
    )
    version = ", ".join(numbers.distinct()[:3])
    return f"no. {package.pk}" + (f", version {version}" if version else "")


def _command_user() -> str:
    try:
        return f"{getpass.getuser()}, by command"
    except (KeyError, OSError):  # A container's user may have no name.
        return "a command"


def names_of(uploads: Iterable[object]) -> str:
    return ", ".join(sorted(map(str, uploads)))
