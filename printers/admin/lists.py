"""The parts that the admin's lists share: cells, filters, and states that refresh themselves.

An element that shows a state has an id. While the state is changing, the element also has a
`data-refresh` URL. That URL returns the same element as it is now, and refresh.js swaps it in.
"""

from collections.abc import Callable, Iterator
from typing import Any

from django.contrib import admin
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils.html import format_html, format_html_join
from django.utils.safestring import mark_safe

from drivers.admin.base import Admin, require
from drivers.archives.windows import Architecture
from printers.models import Printer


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


class PrinterFilter(admin.SimpleListFilter):
    """Shows only the printer that a link has chosen, as there are too many to list them all."""

    title = parameter_name = "printer"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(str(printer.pk), printer.name) for printer in self._chosen()]

    def has_output(self) -> bool:
        return self.value() is not None

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset.filter(printer__in=self._chosen())

    def _chosen(self) -> Any:
        key = self.value() or ""
        return Printer.objects.filter(pk=int(key) if is_key(key) else 0)


class ProcessorFilter(admin.SimpleListFilter):
    title = "processor"
    parameter_name = "architecture"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        return [(each.value, each.short_label) for each in Architecture]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset if self.value() is None else queryset.filter(architecture=self.value())


def yes_no_filter(field: str, heading: str, yes: str, no: str) -> tuple[str, Any]:
    """Return a `list_filter` entry for a boolean field, with words in place of Yes and No."""

    class Filter(admin.BooleanFieldListFilter):
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            self.title = heading

        def choices(self, changelist: Any) -> Iterator[Any]:
            for choice in super().choices(changelist):
                word, space, count = str(choice["display"]).partition(" ")
                label = {"Yes": yes, "No": no}.get(word, word)
                yield {**choice, "display": f"{label}{space}{count}"}

    return field, Filter


def is_key(text: str) -> bool:
    """Return whether text from a request is a number that a primary key can hold."""
    return text.isdecimal() and len(text) < 19


SCRIPT = "printers/refresh.js"


def refreshing_cell(row: Any, content: str, is_changing: bool) -> str:
    """Wrap the state cell of a list's row, so that refresh.js updates it while it is changing."""
    name = row._meta.model_name
    if not is_changing:
        return format_html('<div id="{}-state-{}">{}</div>', name, row.pk, content)
    url = reverse(f"admin:printers_{name}_states")
    return format_html(
        '<div id="{}-state-{}" data-refresh="{}" data-key="{}">{}</div>',
        name,
        row.pk,
        url,
        row.pk,
        content,
    )


def cells_response(
    model_admin: Admin,
    request: HttpRequest,
    cell: Callable[[Any], str],
    prepare: Callable[[Any], None] | None = None,
) -> HttpResponse:
    """Return the state cells of the rows in `?keys=1,2`, whatever the list's filters are.

    `prepare` is given all the rows first, to read what their cells need in few queries.
    """
    require(model_admin.has_view_permission(request))
    keys = list(filter(is_key, request.GET.get("keys", "").split(",")))
    rows = model_admin.get_queryset(request).filter(pk__in=keys[: model_admin.list_max_show_all])
    if prepare:
        prepare(rows)
    return HttpResponse("".join(map(cell, rows)))
