"""Helps to put names into messages."""

from collections.abc import Iterable


def join_with_and(names: Iterable[str], shown: int = 8) -> str:
    """Return "A", "A and B" or "A, B and C". Names beyond the first `shown` are only counted."""
    parts = list(dict.fromkeys(names))
    if len(parts) > shown:
        parts = [*parts[:shown], f"{len(parts) - shown} more"]
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} and {parts[-1]}"
