"""The released name of `printers.spreadsheets.field_text`."""

from printers.spreadsheets.field_text import (
    FIELDS,
    LATER_FIELDS,
    as_text,
    assign,
    choices_of,
    is_switch,
    is_valid,
    squeezed,
)

__all__ = [
    "FIELDS",
    "LATER_FIELDS",
    "as_text",
    "assign",
    "choices_of",
    "is_switch",
    "is_valid",
    "squeezed",
]
