"""Helps to put names into messages."""

from collections.abc import Iterable

from django.core.exceptions import ValidationError

_MOST_NAMED = 8


def describe_errors(error: ValidationError) -> Iterable[str]:
    """Yield each message of the error, after the name of its field if it has one."""
    fields = error.message_dict if hasattr(error, "error_dict") else {"__all__": error.messages}
    for field, messages in fields.items():
        for message in messages:
            yield message if field == "__all__" else f"{field}: {message}"


def join_with_and(names: Iterable[str]) -> str:
    """Return "A", "A and B" or "A, B and C". Names beyond the first few are only counted."""
    parts = list(dict.fromkeys(names))
    if len(parts) > _MOST_NAMED:
        parts = [*parts[:_MOST_NAMED], f"{len(parts) - _MOST_NAMED} more"]
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"
