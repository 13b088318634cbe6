"""The list of driver requests, which says why a PC got no driver."""

from typing import Any

from django.contrib import admin
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html

from drivers.archives.windows import WINDOWS_NAMES, describe_versions
from printers.admin.lists import PrinterFilter, ProcessorFilter, badge, lines, note, processor_name
from printers.models import Selection


class _WindowsFilter(admin.SimpleListFilter):
    title = "Windows version"
    parameter_name = "windows"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, str]]:
        seen = set(Selection.objects.order_by().values_list("windows", flat=True).distinct())
        versions = [str(each) for each in WINDOWS_NAMES if str(each) in seen]
        return [(version, describe_versions([version])) for version in versions]

    def has_output(self) -> bool:
        return True  # Django would ignore the parameter of a filter that has no choices.

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        return queryset if self.value() is None else queryset.filter(windows=self.value())


@admin.register(Selection)
class SelectionAdmin(admin.ModelAdmin):
    list_display = ["when", "pc", "requested_printer", "result"]
    list_display_links = None
    list_filter = [PrinterFilter, "outcome", _WindowsFilter, ProcessorFilter]
    search_fields = ["^address", "printer_name", "printer__name"]
    search_help_text = (
        "Enter a PC's IP address or a printer's name. If a PC is not listed, its request did not "
        "reach this server."
    )

    def get_queryset(self, request: HttpRequest) -> QuerySet[Selection]:
        own_fields = [field.name for field in Selection._meta.fields]
        return Selection.objects.select_related("printer").only(*own_fields, "printer__name")

    @admin.display(description="time", ordering="time")
    def when(self, selection: Selection) -> str:
        return f"{timezone.localtime(selection.time):%Y-%m-%d %H:%M:%S}"

    @admin.display(description="PC", ordering="address")
    def pc(self, selection: Selection) -> str:
        windows = describe_versions([selection.windows]) if selection.windows else ""
        return lines(selection.address, note(windows), note(processor_name(selection.architecture)))

    @admin.display(description="printer", ordering="printer_name")
    def requested_printer(self, selection: Selection) -> str:
        printer = selection.printer
        if not printer:
            return selection.printer_name
        url = reverse("admin:printers_printer_change", args=[printer.pk])
        link = format_html('<a href="{}">{}</a>', url, printer.name)
        if printer.name.casefold() == selection.printer_name.casefold():
            return link
        return lines(link, note(f"Requested as {selection.printer_name}"))

    @admin.display(ordering="outcome")
    def result(self, selection: Selection) -> str:
        return lines(badge(selection.tone, selection.get_outcome_display()), note(selection.reason))

    def changelist_view(self, request: HttpRequest, extra_context: Any = None) -> HttpResponse:
        return super().changelist_view(request, {"title": "Driver requests from PCs"})

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
