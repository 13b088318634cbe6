"""List filters that several admins share."""

from collections.abc import Iterator
from typing import Any

from django.contrib import admin
from django.http import HttpRequest

from drivers.archives.windows import Architecture
from printers.models import Printer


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
