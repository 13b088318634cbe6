"""Turns values in stored findings into the words that staff read."""

from drivers.archives.windows import Architecture


def with_processor_label(library: str) -> str:
    """Return an entry of `wrong_processor` for display: "a.dll (amd64)" gives "a.dll (x64)"."""
    name, _, architecture = library.removesuffix(")").rpartition(" (")
    return f"{name} ({Architecture(architecture).short_label})"
