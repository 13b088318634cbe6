from collections.abc import Iterable

from django.core.exceptions import ValidationError


def describe_errors(error: ValidationError) -> Iterable[str]:
    fields = error.message_dict if hasattr(error, "error_dict") else {"__all__": error.messages}
    for field, messages in fields.items():
        yield from (each if field == "__all__" else f"{field}: {each}" for each in messages)
