from collections.abc import Iterable

from django.core.exceptions import ValidationError


def describe_errors(error: ValidationError) -> Iterable[str]:
    """Yield each message of the error, after the name of its field if it has one."""
    fields = error.message_dict if hasattr(error, "error_dict") else {"__all__": error.messages}
    for field, messages in fields.items():
        for message in messages:
            yield message if field == "__all__" else f"{field}: {message}"
