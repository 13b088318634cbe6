"""Builds the cells of the admin's lists."""

from django.utils.html import format_html, format_html_join
from django.utils.safestring import mark_safe

from drivers.archives.windows import Architecture


def badge(tone: str, words: str) -> str:
    """Return a state in words, after a dot whose colour is good, warning, bad, busy or neutral."""
    return format_html('<span class="verdict {}">{}</span>', tone, words)


def note(words: str) -> str:
    return format_html('<span class="quiet">{}</span>', words) if words else ""


def lines(*parts: str) -> str:
    """Return the parts that are not empty, one below the other. Plain text is escaped."""
    return format_html_join(mark_safe("<br>"), "{}", ([part] for part in parts if part))


def processor_name(architecture: str) -> str:
    try:
        return Architecture(architecture).short_label
    except ValueError:  # A PC may report anything.
        return architecture
